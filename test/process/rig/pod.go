package rig

import (
	"crypto/rand"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/pkg/agent"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

// Pod is the two containers of an engine's pod, as two commands. Nothing restarts them.
type Pod struct {
	Orders handoff.Orders
	Tag    string
	// Holder and Engine are the last that were started.
	Holder *Process
	Engine Engine

	c   *Cluster
	dir string
}

// NewPod prepares a pod for the cluster's volume, and starts nothing.
func (c *Cluster) NewPod() *Pod {
	c.t.Helper()
	// A test's own directory may have too long a name for a socket.
	dir, err := os.MkdirTemp("", "pod-")
	Must(c.t, err)
	c.t.Cleanup(func() { _ = os.RemoveAll(dir) })
	Must(c.t, os.Mkdir(filepath.Join(dir, "devices"), 0o700))
	status := c.Status()
	p := &Pod{Orders: handoff.Orders{Volume: c.locate(VolumeName, status.ID), SizeBytes: status.SizeBytes}, Tag: "rig-" + rand.Text(), c: c, dir: dir}
	p.Orders.Encrypted = status.Encrypted
	return p
}

func (c *Cluster) locate(name, id string) handoff.Volume {
	v := handoff.Volume{
		VolumeID: id, Name: name, K: c.Code.K, R: c.Code.R, Construction: c.Code.Construction, ParityRepair: msrcode.Optimal,
		MinWriteShards: agent.DefaultMinWriteShards(c.Code.K, c.Code.R),
	}
	for _, address := range c.Addresses {
		v.Agents = append(v.Agents, handoff.Agent{Address: address})
	}
	return v
}

func (p *Pod) path(name string) string { return filepath.Join(p.dir, name) }

// SendOrders gives the engine the Orders as they are now.
func (p *Pod) SendOrders() {
	p.c.t.Helper()
	text, err := json.Marshal(p.Orders)
	Must(p.c.t, err)
	Must(p.c.t, os.WriteFile(p.path("orders.new"), text, 0o600))
	Must(p.c.t, os.Rename(p.path("orders.new"), p.path("orders")))
}

func (p *Pod) start(command string, flags ...string) *Process {
	p.c.t.Helper()
	Must(p.c.t, os.WriteFile(p.path(command+".log"), nil, 0o600))
	return p.c.startServer(slices.Concat([]string{p.c.Binary, command, "--tag", p.Tag, "--termination-log", p.path(command + ".log")}, flags))
}

// StartHolder starts the holder's container.
func (p *Pod) StartHolder(flags ...string) {
	p.c.t.Helper()
	p.Holder = p.start("holder", append([]string{"--socket", p.path("socket")}, flags...)...)
}

// StartEngine starts the engine's container. Its flags override the usual ones.
func (p *Pod) StartEngine(flags ...string) {
	p.c.t.Helper()
	p.SendOrders()
	p.Engine.Process = p.start("engine", append([]string{
		"--holder", p.path("socket"), "--orders", p.path("orders"), "--device-dir", p.path("devices"),
		p.c.SecurityFlag("admin"), "--ready-address", "127.0.0.1:0",
	}, flags...)...)
}

// AwaitServing waits until the engine's container has served the device.
func (p *Pod) AwaitServing() {
	p.c.t.Helper()
	p.Engine.awaitOutput("a device", func() bool { return servedDevice.MatchString(p.Engine.Stderr()) })
	p.Engine.Device = servedDevice.FindStringSubmatch(p.Engine.Stderr())[1]
}

// Start starts both containers in the kubelet's order, and waits for the device.
func (p *Pod) Start(holderFlags ...string) *Pod {
	p.c.t.Helper()
	p.StartEngine()
	p.StartHolder(holderFlags...)
	p.AwaitServing()
	return p
}

// Announced returns the announcements of the pod's device.
func (p *Pod) Announced() []handoff.Device {
	p.c.t.Helper()
	devices, err := handoff.AllDevices(p.path("devices"))
	Must(p.c.t, err)
	return devices
}

// LastWords returns the termination log of the container "engine" or "holder".
func (p *Pod) LastWords(container string) string {
	p.c.t.Helper()
	text, err := os.ReadFile(p.path(container + ".log"))
	Must(p.c.t, err)
	return strings.TrimSpace(string(text))
}
