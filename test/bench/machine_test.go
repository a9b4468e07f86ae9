package main

import (
	"context"
	"math"
	"strings"
	"testing"
)

func TestADiskThatCouldFillIsRefused(t *testing.T) {
	dir := t.TempDir()
	if err := checkRoom(dir, 1); err != nil {
		t.Errorf("room for one byte: %v", err)
	}
	if err := checkRoom(dir, math.MaxInt64); err == nil || !strings.Contains(err.Error(), dir) {
		t.Errorf("room for 8 EiB: got %v, want an error that names %s", err, dir)
	}
}

func TestAnInterruptedBenchmarkStartsNoMoreRuns(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	interrupt()
	b, ran := &bench{ctx: ctx}, false
	err := b.try(func() {
		b.settle()
		ran = true
	})
	if err == nil || ran {
		t.Errorf("got error %v and ran=%v, want an error and no run", err, ran)
	}
}
