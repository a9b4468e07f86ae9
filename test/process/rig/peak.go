package rig

import (
	"fmt"
	"os"
	"strings"
	"time"
)

// SucceedWatched is Succeed, and also returns the largest resident set that the process had up to its last few
// milliseconds. The kernel's own figure for a child that has ended would include its parent's.
func (p *Process) SucceedWatched() (stdout string, peakBytes int64) {
	p.t.Helper()
	for deadline := time.Now().Add(runLimit); !p.Exited() && time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid))
		_, rest, _ := strings.Cut(string(status), "VmHWM:")
		var kib int64
		if _, err := fmt.Sscan(rest, &kib); err == nil {
			peakBytes = kib * KiB
		}
	}
	return p.Succeed(), peakBytes
}

// AwaitListening waits until a process in the namespace has opened the port of an IPv4 address.
func (n *Network) AwaitListening(p *Process, address string) {
	n.t.Helper()
	p.awaitOutput("an open port", func() bool { return n.listens(address) })
}
