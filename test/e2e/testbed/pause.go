package testbed

import (
	"fmt"
	"strings"
	"time"

	. "github.com/onsi/gomega"
)

// stopwatch writes and syncs one block twenty times a second, and logs when each write began and ended.
const stopwatch = `rm -f /tmp/timed /tmp/untimed
{
	until [ -e /tmp/untimed ]; do
		began=$EPOCHREALTIME
		dd if=/dev/zero of=/data/stopwatch bs=4096 count=1 oflag=direct conv=notrunc,fsync status=none || echo failed
		echo "$began $EPOCHREALTIME"
		sleep 0.05
	done
	touch /tmp/timed
} </dev/null >/tmp/stopwatch 2>&1 &
until [ -s /tmp/stopwatch ]; do sleep 0.05; done`

// TimePauses starts to time small writes in the pod. The function that it returns gives the longest, and fails
// if any met an error.
func (w *Writer) TimePauses() (longest func() time.Duration) {
	w.Exec(stopwatch)
	return func() (pause time.Duration) {
		log := w.Exec("touch /tmp/untimed; until [ -e /tmp/timed ]; do sleep 0.05; done; cat /tmp/stopwatch; rm /tmp/stopwatch")
		for line := range strings.Lines(log) {
			var began, ended float64
			_, err := fmt.Sscan(line, &began, &ended)
			Expect(err).NotTo(HaveOccurred(), "a timed write met an error: %s", line)
			pause = max(pause, time.Duration((ended-began)*float64(time.Second)))
		}
		return pause.Round(time.Millisecond)
	}
}
