package main

import (
	"strings"
	"testing"
	"time"
)

func TestProgressGivesRateAndTimeLeft(t *testing.T) {
	for _, c := range []struct {
		done, total int64
		want        string
	}{
		{0, 1 << 30, "starting"},
		{100 << 20, 1 << 30, "100Mi of 1Gi, 10Mi/s, 1m32s left"},
		{20 << 20, 0, "20Mi of 20Mi, 2Mi/s, 0s left"},
	} {
		if got := describeProgress(c.done, c.total, 10*time.Second); got != c.want {
			t.Errorf("%d of %d: got %q, want %q", c.done, c.total, got, c.want)
		}
	}
}

func TestProgressInALogIsOnePlainLineNowAndThen(t *testing.T) {
	var out strings.Builder
	p := newProgress(&out, "job")
	p.shown = p.shown.Add(-time.Hour)
	for done := range int64(3) {
		p.update(done, 3)
	}
	p.finish()
	if got := out.String(); got != "job: starting\n" {
		t.Errorf("got %q", got)
	}
}
