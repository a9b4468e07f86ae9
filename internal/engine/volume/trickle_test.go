package volume

import (
	"testing"
	"time"
)

func TestALargeWriterLeavesRoomForCommitsAndTakesLittle(t *testing.T) {
	var tr trickle
	now, admitted := time.Unix(1000, 0), int64(0)
	for second := range 3600 {
		now = now.Add(time.Second)
		for tr.admit(now, 1<<20) {
			admitted += 1 << 20
		}
		if second%100 == 0 && !tr.admit(now, smallWriteBytes) {
			t.Fatalf("a commit waits at second %d", second)
		}
	}
	for tr.admit(now, 4096) {
		admitted += 4096
	}
	if most := int64(3600*trickleBytesPerSecond + trickleBurstBytes); admitted == 0 || admitted > most {
		t.Errorf("an hour let %d bytes through, want at most %d", admitted, most)
	}
}
