package main

import (
	"slices"
	"testing"
)

func TestBugsMatchTheSource(t *testing.T) {
	for _, b := range slices.Concat(bugs, managerBugs) {
		if _, err := b.writeOverlay("../../..", t.TempDir()); err != nil {
			t.Errorf("%s: %v", b.name, err)
		}
	}
}
