package csi

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"time"
)

// These are places in a device's file "stat".
const statReads, statWrites, statInFlight, statDiscards, statFlushes = 0, 4, 8, 11, 15

// flowMemory is how long ago a request may have finished, to show that the present engine finishes them.
const flowMemory = 10 * time.Second

// deviceCounts returns the words of one of a device's files in sysfs, or none.
func deviceCounts(path, file string) []string {
	text, _ := os.ReadFile(filepath.Join("/sys/block", filepath.Base(path), file))
	return strings.Fields(string(text))
}

// flow is one look at a device's reads, and at its writes. They are kept apart, since an engine can hang in one alone.
type flow struct {
	at   time.Time
	busy [2]bool
	// finished changes whenever a request does.
	finished [2]string
}

func readFlow(path string, now time.Time) flow {
	before, counts, after := deviceCounts(path, "inflight"), deviceCounts(path, "stat"), deviceCounts(path, "inflight")
	if len(before) < 2 || len(after) < 2 || len(counts) <= statFlushes {
		return flow{}
	}
	number := func(word string) int {
		n, _ := strconv.Atoi(word) // The kernel has printed it.
		return n
	}
	// A flush in flight is in the total. Kernels differ in whether it is also among the reads or the writes.
	reads := max(number(before[0]), number(after[0]))
	return flow{now, [2]bool{reads > 0, number(after[1]) > 0 || number(counts[statInFlight]) > reads}, [2]string{
		fmt.Sprintln(counts[statReads], counts[statFlushes]), fmt.Sprintln(counts[statWrites], counts[statDiscards], counts[statFlushes]),
	}}
}

// flowWatch compares each look with the last.
type flowWatch struct {
	mu   sync.Mutex
	last flow
}

// pending gives the Pending of a report.
func (w *flowWatch) pending(now flow) (pending bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for i, busy := range now.busy {
		pending = pending || busy && (now.finished[i] == w.last.finished[i] || now.at.Sub(w.last.at) > flowMemory)
	}
	w.last = now
	return pending
}
