package main

import "testing"

func TestBugsMatchTheSource(t *testing.T) {
	for _, b := range allBugs {
		if _, err := b.writeOverlay("../../..", t.TempDir()); err != nil {
			t.Errorf("%s: %v", b.name, err)
		}
	}
}
