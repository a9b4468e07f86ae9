package main

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// managerMemoryBytes leaves room within 1 GiB for the program's code, which Go's limit does not count.
const managerMemoryBytes = 896 << 20

// limitMemory has Go collect sooner, and give pages back, as the process nears managerMemoryBytes, unless GOMEMLIMIT
// says otherwise. The limit rises with what is live, so that a larger cluster does not spend all its time collecting.
func limitMemory(ctx context.Context) {
	if os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	for {
		metrics.Read(live)
		debug.SetMemoryLimit(max(managerMemoryBytes, int64(live[0].Value.Uint64())/10*13))
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Second):
		}
	}
}
