package main

import (
	"os"
	"runtime/debug"
)

// collectEarly keeps the heap within a quarter of what is live, unless GOGC says otherwise. The data
// path's heap is buffers and lists with no pointers, so collecting it often costs little.
func collectEarly() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(25)
	}
}
