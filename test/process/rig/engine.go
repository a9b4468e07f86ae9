package rig

import (
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// Engine is a running `codedvolume attach` or `codedvolume engine`. Its Process is that command, which supervises a child
// that serves the I/O. A build of release 0.1.0 has no child.
type Engine struct {
	*Process
	Device string
}

// parentOf returns 0 for a process that has ended.
func parentOf(pid int) int {
	status, _ := os.ReadFile("/proc/" + strconv.Itoa(pid) + "/status")
	text := string(status)
	if strings.Contains(text, "\nState:\tZ") && strings.Contains(text, "\nThreads:\t1\n") {
		return 0
	}
	_, rest, _ := strings.Cut(text, "\nPPid:\t")
	field, _, _ := strings.Cut(rest, "\n")
	parent, _ := strconv.Atoi(field)
	return parent
}

// child returns 0 if there is none.
func (p *Process) child() int {
	entries, err := os.ReadDir("/proc")
	Must(p.t, err)
	for _, entry := range entries {
		if pid, err := strconv.Atoi(entry.Name()); err == nil && !p.Exited() && parentOf(pid) == p.cmd.Process.Pid {
			return pid
		}
	}
	return 0
}

func awaitEnd(t T, pid int) {
	t.Helper()
	for deadline := time.Now().Add(Patience); parentOf(pid) != 0; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("process %d did not end in %s", pid, Patience)
		}
	}
}

// signalAll signals a command and its child at once. They are the process group that start has made.
func (p *Process) signalAll(s syscall.Signal) {
	if !p.Exited() {
		_ = syscall.Kill(-p.cmd.Process.Pid, s)
	}
}

// Kill kills the whole command, child and all, as the loss of its machine or its container would.
func (e Engine) Kill() {
	e.t.Helper()
	child := e.child()
	e.signalAll(syscall.SIGKILL)
	e.await()
	if awaitEnd(e.t, child); child != 0 {
		_, _ = syscall.Wait4(child, nil, syscall.WNOHANG, nil) // It is this process's only if that takes orphans.
	}
}

// Freeze stops the whole command until Thaw, as a pause of its machine would.
func (e Engine) Freeze() { e.signalAll(syscall.SIGSTOP) }

// Thaw undoes Freeze.
func (e Engine) Thaw() { e.signalAll(syscall.SIGCONT) }

// Interrupt is Ctrl-C, which reaches the child too.
func (e Engine) Interrupt() { e.signalAll(syscall.SIGINT) }

// EndChild sends a signal to the child alone, once there is one, and waits for that child to go.
func (e Engine) EndChild(s syscall.Signal) {
	e.t.Helper()
	var child int
	e.awaitOutput("a child", func() bool {
		child = e.child()
		return child != 0
	})
	Must(e.t, syscall.Kill(child, s))
	awaitEnd(e.t, child)
}

// KillChild is kill -9 of the child alone, under a device that lives on.
func (e Engine) KillChild() {
	e.t.Helper()
	e.EndChild(syscall.SIGKILL)
}

// Server returns the process that serves the I/O at present, to be measured.
func (e Engine) Server() Measured {
	if child := e.child(); child != 0 {
		return Measured{e.t, child}
	}
	return e.Measured
}

// AwaitLog waits until the standard error has had a text so many times.
func (p *Process) AwaitLog(text string, times int) {
	p.t.Helper()
	p.awaitOutput(strconv.Quote(text), func() bool { return strings.Count(p.Stderr(), text) >= times })
}
