package quorum_test

import (
	"testing"

	"github.com/codedvolume/codedvolume/internal/format"
)

func TestAHaltedViewFindsTheEndAndLeavesTheReportsAlone(t *testing.T) {
	v := view("3,u 3,u 4,u - -")
	if end, err := v.Halted().Tail().End(); err != nil || end != offset(3) {
		t.Errorf("the log ends at %d: %v", end, err)
	}
	if _, err := v.Tail().End(); err == nil {
		t.Error("shards that are not fenced proved where the log ends")
	}
}

func TestStoodStill(t *testing.T) {
	for later, want := range map[string]bool{
		"3 3 3 - -":    true,
		"3 3 3 9 -":    true,
		"3 3 - 3 -":    false,
		"3 3 4 - -":    false,
		"3 3 3,o - -":  false,
		"3 3 3,d - -":  false,
		"3 3 3,s - -":  false,
		"3 3 3,b3 - -": false,
	} {
		if got := view("3 3 3 - -").StoodStill(view(later)); got != want {
			t.Errorf("%q: got %t", later, got)
		}
	}
	later := view("3 3 3 - -")
	later.Reports[1].Entries.Runs = []format.EntryRun{{Epoch: 1, First: 1, Last: 1}}
	if view("3 3 3 - -").StoodStill(later) {
		t.Error("a new journal entry went unnoticed")
	}
}
