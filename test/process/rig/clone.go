package rig

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
)

var servedDevice = regexp.MustCompile(`serving.*(/dev/loop[0-9]+)`)

// Restore makes a second volume on the agents, and has the engine of a pod fill it from a snapshot and serve it.
func (c *Cluster) Restore(name, snapshot string) Engine {
	c.t.Helper()
	source := c.Status()
	c.Command("create", "--k", strconv.Itoa(c.Code.K), "--r", strconv.Itoa(c.Code.R), "--construction", string(c.Code.Construction),
		"--size", fmt.Sprint(source.SizeBytes), name).Succeed()
	text, err := json.Marshal(handoff.Orders{
		Volume: c.locate(name, c.StatusOf(name).ID), SizeBytes: source.SizeBytes,
		Source: &handoff.Source{Volume: c.locate(VolumeName, source.ID), SnapshotID: snapshot},
	})
	Must(c.t, err)
	orders, certs := filepath.Join(c.t.TempDir(), "orders.json"), filepath.Join(c.Certs, "admin")
	Must(c.t, os.WriteFile(orders, text, 0o600))
	engine := c.Start("unshare", "--mount", "sh", "-c", privateRun, "sh", c.Binary, "engine", "--orders", orders,
		"--tls-dir", certs, "--source-tls-dir", certs, "--ready-address", "127.0.0.1:0", "--tag", "rig-"+rand.Text())
	c.servers = append(c.servers, engine)
	engine.awaitOutput("a device", func() bool { return servedDevice.MatchString(engine.Stderr()) })
	return Engine{engine, servedDevice.FindStringSubmatch(engine.Stderr())[1]}
}
