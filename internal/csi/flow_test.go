package csi

import (
	"testing"
	"time"
)

func TestOnlyRequestsThatFinishShowThatADeviceFlows(t *testing.T) {
	var watch flowWatch
	now := time.Now()
	for _, look := range []struct {
		name          string
		after         time.Duration
		busy          [2]bool
		reads, writes string
		pending       bool
	}{
		{"the first look", 0, [2]bool{true, true}, "1", "1", true},
		{"both finish", time.Second, [2]bool{true, true}, "2", "2", false},
		{"writes hang, and reads go on", time.Second, [2]bool{true, true}, "3", "2", true},
		{"only reads are asked for", time.Second, [2]bool{true, false}, "4", "2", false},
		{"they may have finished long ago", time.Minute, [2]bool{true, false}, "5", "2", true},
		{"it is idle", time.Minute, [2]bool{}, "5", "2", false},
	} {
		now = now.Add(look.after)
		if got := watch.pending(flow{now, look.busy, [2]string{look.reads, look.writes}}); got != look.pending {
			t.Errorf("%s: pending is %v", look.name, got)
		}
	}
}
