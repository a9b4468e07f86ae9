package rig

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
)

// tcpHeaderBytes is the IPv4 and TCP headers of a loopback packet, with timestamps.
const tcpHeaderBytes = 52

// Network is a network namespace with a loopback interface and nothing else.
type Network struct {
	t      T
	holder *Process
}

// NewNetwork makes a namespace that lasts until the test ends.
func NewNetwork(t T) *Network {
	t.Helper()
	// Loopback loses nothing, but when a receiver waits for a core, tail loss probes send data twice.
	const script = "ip link set lo up && echo 0 >/proc/sys/net/ipv4/tcp_early_retrans && echo ready && exec sleep infinity"
	holder := Start(t, nil, "unshare", "--net", "sh", "-c", script)
	holder.awaitOutput("a network namespace", func() bool { return holder.Stdout() != "" })
	return &Network{t: t, holder: holder}
}

// Start starts a command in the namespace.
func (n *Network) Start(args ...string) *Process {
	n.t.Helper()
	return Start(n.t, nil, n.inside(args)...)
}

// inside returns a command line that runs another in the namespace.
func (n *Network) inside(args []string) []string {
	return append([]string{"nsenter", "--net", "--target", strconv.Itoa(n.holder.cmd.Process.Pid)}, args...)
}

// listens reports whether the port of an IPv4 address is open.
func (n *Network) listens(address string) bool {
	n.t.Helper()
	const noPeerAndListening = "00000000:0000 0A"
	return strings.Contains(n.holder.proc("net/tcp"), fmt.Sprintf(":%04X %s", netip.MustParseAddrPort(address).Port(), noPeerAndListening))
}

// Run runs a command in the namespace that must succeed, and returns its standard output.
func (n *Network) Run(args ...string) string {
	n.t.Helper()
	return n.Start(args...).Succeed()
}

// PayloadBytes is all the TCP payload sent so far, by the interface's counters.
func (n *Network) PayloadBytes() int64 {
	n.t.Helper()
	counters := n.holder.numbersAfter("net/dev", " lo:")
	return counters[0] - counters[1]*tcpHeaderBytes
}
