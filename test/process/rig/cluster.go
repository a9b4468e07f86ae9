package rig

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

// VolumeName is the name of a cluster's volume.
const VolumeName = "data"

// Cluster is k+r agents, with TLS, and one volume on them.
type Cluster struct {
	*Network
	Code msrcode.Params
	// Binary runs the commands and the engines. It may be changed at any time.
	Binary string
	// Certs may be emptied before anything starts, to do without TLS.
	Certs     string
	Addresses []string
	// Dirs, AgentBinaries and AgentFlags may be changed before an agent starts.
	Dirs          []string
	AgentBinaries []string
	AgentFlags    []string
	Agents        []*Process
	// ServerLog, if set, is the standard error of the agents and engines that start from then on.
	ServerLog *os.File

	servers []*Process // every agent and engine there has been
}

// NewCluster prepares a cluster, and starts nothing.
func NewCluster(t T, binary string, code msrcode.Params) *Cluster {
	t.Helper()
	root := t.TempDir()
	c := &Cluster{Network: NewNetwork(t), Code: code, Binary: binary, Certs: filepath.Join(root, "certs")}
	Run(t, binary, "certs", c.Certs)
	for shard := range code.K + code.R {
		c.Addresses = append(c.Addresses, fmt.Sprintf("127.0.0.1:%d", 7000+shard))
		c.Dirs = append(c.Dirs, filepath.Join(root, fmt.Sprintf("agent%d", shard)))
	}
	c.Agents, c.AgentBinaries = make([]*Process, len(c.Dirs)), slices.Repeat([]string{binary}, len(c.Dirs))
	t.Cleanup(func() {
		for _, p := range slices.Backward(c.servers) {
			p.Kill()
		}
		if t.Failed() {
			for _, p := range c.servers[max(0, len(c.servers)-2*len(c.Dirs)):] {
				if log := p.Stderr(); strings.Count(log, "\n") > 1 {
					t.Logf("the end of a log of `%s %s`:\n%s", p.cmd.Args[4], p.cmd.Args[5], log[max(0, len(log)-2*KiB):])
				}
			}
		}
	})
	return c
}

// Create starts the agents and creates the volume, with at least this size.
func (c *Cluster) Create(sizeBytes int64, flags ...string) *Cluster {
	c.t.Helper()
	c.StartAgents()
	c.CreateNamed(VolumeName, sizeBytes, flags...)
	return c
}

// CreateNamed creates a volume of any name on the running agents.
func (c *Cluster) CreateNamed(name string, sizeBytes int64, flags ...string) {
	c.t.Helper()
	c.Command("create", append(flags, "--k", strconv.Itoa(c.Code.K), "--r", strconv.Itoa(c.Code.R), "--construction", string(c.Code.Construction),
		"--size", strconv.FormatInt(max(sizeBytes, format.MinNewVolumeBytes), 10), name)...).Succeed()
}

// StartAgents starts every agent that is not running.
func (c *Cluster) StartAgents() {
	c.t.Helper()
	for shard, p := range c.Agents {
		if p == nil || p.Exited() {
			c.Agents[shard] = c.startServer(append([]string{
				c.AgentBinaries[shard], "agent", "--dir", c.Dirs[shard], "--listen", c.Addresses[shard], c.SecurityFlag("agent"),
			}, c.AgentFlags...))
		}
	}
	for shard, p := range c.Agents {
		p.awaitOutput("its address", func() bool {
			return strings.Contains(p.Stderr(), "agent is serving") || c.ServerLog != nil && c.listens(c.Addresses[shard])
		})
	}
}

// SecurityFlag gives a command the certificate of a role.
func (c *Cluster) SecurityFlag(role string) string {
	if c.Certs == "" {
		return "--insecure"
	}
	return "--tls-dir=" + filepath.Join(c.Certs, role)
}

func (c *Cluster) startServer(args []string) *Process {
	c.t.Helper()
	p := start(c.t, nil, c.ServerLog, c.inside(args))
	c.servers = append(c.servers, p)
	return p
}

// KillAgents kills the agents of some shards, all at once.
func (c *Cluster) KillAgents(shards ...int) {
	c.t.Helper()
	for _, shard := range shards {
		c.Agents[shard].Signal(syscall.SIGKILL)
	}
	for _, shard := range shards {
		c.Agents[shard].Kill()
	}
}

// SwapAgents stops the agents of some shards cleanly, and starts another build on their directories.
func (c *Cluster) SwapAgents(binary string, shards ...int) {
	c.t.Helper()
	for _, shard := range shards {
		if p := c.Agents[shard]; p != nil && !p.Exited() {
			p.Stop()
		}
		c.AgentBinaries[shard] = binary
	}
	c.StartAgents()
}

// Wipe gives a shard's agent a blank disk.
func (c *Cluster) Wipe(shard int) {
	c.t.Helper()
	c.KillAgents(shard)
	Must(c.t, os.RemoveAll(c.Dirs[shard]))
	c.StartAgents()
}

// Command starts a codedvolume command as the admin of these agents. A subcommand's name has several words.
func (c *Cluster) Command(name string, args ...string) *Process {
	c.t.Helper()
	return c.Start(c.commandLine(name, args)...)
}

func (c *Cluster) commandLine(name string, args []string) []string {
	return slices.Concat([]string{c.Binary}, strings.Fields(name), []string{c.SecurityFlag("admin"), "--agents", strings.Join(c.Addresses, ",")}, args)
}

// Attach attaches the volume.
func (c *Cluster) Attach(flags ...string) Engine {
	c.t.Helper()
	return c.AttachNamed(VolumeName, flags...)
}

// AttachNamed attaches any volume on the agents.
func (c *Cluster) AttachNamed(name string, flags ...string) Engine {
	c.t.Helper()
	p := c.startServer(c.commandLine("attach", append(flags, name)))
	p.awaitOutput("a device", func() bool { return strings.Contains(p.Stdout(), "\n") })
	device, _, _ := strings.Cut(p.Stdout(), "\n")
	return Engine{p, device}
}

// Repair is what a repair reported of itself.
type Repair struct {
	Method                         string
	BytesRebuilt, BytesTransferred int64
}

// Repair repairs a shard.
func (c *Cluster) Repair(shard int, flags ...string) Repair {
	c.t.Helper()
	out := c.Command("repair", append(flags, "--shard", strconv.Itoa(shard), VolumeName)...).Succeed()
	_, fields, _ := strings.Cut(out, ": ")
	var r Repair
	if _, err := fmt.Sscanf(fields, "method=%s bytesRebuilt=%d bytesTransferred=%d", &r.Method, &r.BytesRebuilt, &r.BytesTransferred); err != nil {
		c.t.Fatalf("repair printed %q: %v", out, err)
	}
	return r
}

// Status is the output of `codedvolume status`.
type Status struct {
	SnapshotBytes int64
	ID            string
	Phase         string
	SizeBytes     int64
	FormatVersion int
	Encrypted     bool
	Attached      bool
	Shards        []Shard
	LostRanges    []Range
}

// Range is a range of a volume's bytes.
type Range struct{ OffsetBytes, LengthBytes int64 }

// Shard is one shard's status.
type Shard struct {
	State      string
	LastRepair Repair
}

// Status returns the volume's status.
func (c *Cluster) Status() Status {
	c.t.Helper()
	return c.StatusOf(VolumeName)
}

// StatusOf returns the status of any volume on the agents.
func (c *Cluster) StatusOf(name string) Status {
	c.t.Helper()
	var s Status
	Must(c.t, json.Unmarshal([]byte(c.Command("status", "--output", "json", name).Succeed()), &s))
	return s
}

// AwaitHealthy waits until every shard is whole.
func (c *Cluster) AwaitHealthy() {
	c.t.Helper()
	Await(c.t, 5*time.Minute, "a healthy volume", func() bool { return c.Status().Phase == "Healthy" })
}

// Shards returns every shard's number, apart from those given.
func (c *Cluster) Shards(except ...int) []int {
	var shards []int
	for shard := range c.Dirs {
		if !slices.Contains(except, shard) {
			shards = append(shards, shard)
		}
	}
	return shards
}
