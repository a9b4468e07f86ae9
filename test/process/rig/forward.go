package rig

import (
	"fmt"
	"io"
	"net"
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

// within makes a call, such as one that opens a socket, in the namespace.
func (n *Network) within(call func() error) error {
	namespace, err := os.Open(fmt.Sprintf("/proc/%d/ns/net", n.holder.cmd.Process.Pid))
	if err != nil {
		return err
	}
	defer namespace.Close()
	done := make(chan error)
	go func() {
		// The thread goes back to the host's namespace and lives on, since its end would kill the processes it has started.
		runtime.LockOSThread()
		host, err := os.Open("/proc/thread-self/ns/net")
		if err == nil {
			defer host.Close()
			err = unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNET)
		}
		if err == nil {
			err = call()
			if unix.Setns(int(host.Fd()), unix.CLONE_NEWNET) == nil {
				runtime.UnlockOSThread()
			}
		}
		done <- err
	}()
	return <-done
}

// Forward lets the namespace reach a server that the test runs on the host's loopback, at the same address.
func (n *Network) Forward(address string) {
	n.t.Helper()
	var listener net.Listener
	Must(n.t, n.within(func() (err error) {
		listener, err = net.Listen("tcp", address)
		return err
	}))
	n.t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for inside, err := listener.Accept(); err == nil; inside, err = listener.Accept() {
			go join(inside, address)
		}
	}()
}

// join copies both ways until either side ends.
func join(inside net.Conn, address string) {
	defer inside.Close()
	outside, err := net.Dial("tcp", address)
	if err != nil {
		return
	}
	go func() {
		_, _ = io.Copy(outside, inside)
		_ = outside.Close()
	}()
	_, _ = io.Copy(inside, outside)
}
