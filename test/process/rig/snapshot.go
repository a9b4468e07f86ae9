package rig

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/codedvolume/codedvolume/pkg/agent"
)

// snapshotOrders are the manager's orders to an engine. Every build must take them as they are
// here, since an upgrade has managers and engines of different builds work together.
const snapshotOrders = `{"volumeID": %q, "name": %q, "k": %d, "r": %d, "construction": %q, "parityRepair": "Optimal",
	"minWriteShards": %d, "agents": %s, "sizeBytes": %d, "take": [%q]}`

// privateRun gives an engine a directory of its own to announce its device in.
const privateRun = `mount -t tmpfs none /run && mkdir /run/codedvolume && exec "$@"`

// TakeSnapshot takes a snapshot of the detached volume. No command does that, so it runs the engine of a pod.
func (c *Cluster) TakeSnapshot(id string) {
	c.t.Helper()
	type location struct {
		Address string `json:"address"`
	}
	var locations []location
	for _, address := range c.Addresses {
		locations = append(locations, location{address})
	}
	agents, err := json.Marshal(locations)
	Must(c.t, err)
	dir, status := c.t.TempDir(), c.Status()
	orders := filepath.Join(dir, "orders.json")
	Must(c.t, os.WriteFile(orders, fmt.Appendf(nil, snapshotOrders, status.ID, VolumeName, c.Code.K, c.Code.R, c.Code.Construction,
		agent.DefaultMinWriteShards(c.Code.K, c.Code.R), agents, status.SizeBytes, id), 0o600))

	engine := c.Start("unshare", "--mount", "sh", "-c", privateRun, "sh", c.Binary, "engine", "--orders", orders,
		"--tls-dir", filepath.Join(c.Certs, "admin"), "--ready-address", "127.0.0.1:0", "--tag", "rig-"+rand.Text())
	c.servers = append(c.servers, engine)
	engine.awaitOutput("a device", func() bool { return strings.Contains(engine.Stderr(), "serving") })
	// Only export tells whether the agents have a snapshot.
	export := append([]string{c.Binary, "export", "--force", "--out", filepath.Join(dir, "image"), "--snapshot", id, VolumeName}, c.Dirs...)
	engine.awaitOutput("a snapshot", func() bool { return Start(c.t, nil, export...).Wait() == 0 })
	engine.Stop()
}
