package rig

import (
	"bytes"
	"context"
	"io"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"time"
)

const (
	// Patience is how long anything quick may take on a machine that is badly overloaded.
	Patience = 2 * time.Minute
	// runLimit bounds a command that does bulk work.
	runLimit = 30 * time.Minute
)

// Process is a running or finished child. It is killed when its test ends.
type Process struct {
	Measured
	cmd            *exec.Cmd
	stdout, stderr output
	exited         chan struct{}
}

type output struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

// Start starts a command, with stdin for its input if that is not nil.
func Start(t T, stdin io.Reader, args ...string) *Process {
	t.Helper()
	return start(t, stdin, nil, args)
}

// start gives the command stderr for its standard error. If that is nil, the Process collects it.
func start(t T, stdin io.Reader, stderr *os.File, args []string) *Process {
	t.Helper()
	p := &Process{Measured: Measured{t: t}, exited: make(chan struct{})}
	// Clean-up kills it, in an order that a cancelled context would upset.
	p.cmd = exec.CommandContext(context.WithoutCancel(t.Context()), args[0], args[1:]...)
	p.cmd.Stdin, p.cmd.Stdout, p.cmd.Stderr = stdin, &p.stdout, &p.stderr
	if stderr != nil {
		p.cmd.Stderr = stderr
	}
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	p.cmd.WaitDelay = time.Second
	Must(t, p.cmd.Start())
	p.pid = p.cmd.Process.Pid
	go func() {
		_ = p.cmd.Wait()
		close(p.exited)
	}()
	// A process that waits for a device ends only with its engine, so this must not wait.
	t.Cleanup(func() { p.Signal(syscall.SIGKILL) })
	return p
}

// Run runs a command that must succeed, and returns its standard output.
func Run(t T, args ...string) string {
	t.Helper()
	return Start(t, nil, args...).Succeed()
}

// Stdout returns the standard output so far.
func (p *Process) Stdout() string { return p.stdout.String() }

// Stderr returns the standard error so far.
func (p *Process) Stderr() string { return p.stderr.String() }

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// Signal sends a signal, unless the process has ended.
func (p *Process) Signal(s syscall.Signal) { _ = p.cmd.Process.Signal(s) }

// Wait returns the exit code, which is -1 after a fatal signal.
func (p *Process) Wait() int {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-p.t.Context().Done():
		p.await() // during clean-up
	case <-time.After(runLimit):
		p.t.Fatalf("%v did not end in %s", p.cmd.Args, runLimit)
	}
	return p.cmd.ProcessState.ExitCode()
}

func (p *Process) await() {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(Patience):
		p.t.Fatalf("%v did not end in %s", p.cmd.Args, Patience)
	}
}

// Succeed waits for an exit code of 0, and returns the standard output.
func (p *Process) Succeed() string {
	p.t.Helper()
	if code := p.Wait(); code != 0 {
		p.t.Fatalf("%v exited with %d:\n%s%s", p.cmd.Args, code, p.Stdout(), p.Stderr())
	}
	return p.Stdout()
}

// Kill is kill -9, and waits for the process to go.
func (p *Process) Kill() {
	p.t.Helper()
	p.Signal(syscall.SIGKILL)
	p.await()
}

// Stop sends SIGTERM, and demands a clean exit.
func (p *Process) Stop() {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	p.await()
	p.Succeed()
}

// awaitOutput waits until a process that should keep running has said what ready wants.
func (p *Process) awaitOutput(what string, ready func() bool) {
	p.t.Helper()
	for deadline := time.Now().Add(Patience); !ready(); time.Sleep(2 * time.Millisecond) {
		if (p.Exited() || time.Now().After(deadline)) && !ready() {
			p.t.Fatalf("%v never gave %s:\n%s", p.cmd.Args, what, p.Stderr())
		}
	}
}
