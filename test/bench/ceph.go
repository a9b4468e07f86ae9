package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/codedvolume/codedvolume/test/process/rig"
)

const (
	cephOSDs     = 7
	cephPatience = 10 * time.Minute
)

// The daemons share a few cores, so they get few threads. Recovery is not throttled.
const cephConfig = `[global]
fsid = 5e1ec7ed-0000-4000-8000-00000000c0de
mon host = [v2:127.0.0.1:3300]
public addr = 127.0.0.1
auth cluster required = none
auth service required = none
auth client required = none
osd crush chooseleaf type = 0
osd pool default pg autoscale mode = off
mon data avail crit = 1
mgr initial modules = iostat
mgr stats period = 1
run dir = DIR
log file = DIR/$name.log
crash dir = DIR/crash
mon cluster log file = DIR/cluster.log
mon data = DIR/$name
mgr data = DIR/$name
osd data = DIR/$name
osd memory target = 1G
bluestore block size = 6G
bluestore debug enforce settings = ssd
osd recovery sleep = 0
osd recovery sleep hdd = 0
osd max backfills = 8
osd recovery max active = 8
osd op num shards = 2
osd op num threads per shard = 2
`

// cephPool is a way for Ceph to keep an image.
type cephPool struct {
	name, title string
	profile     []string // of its erasure code; none means three replicas
}

var (
	cephReplicas    = cephPool{"replicas", "Ceph, 3 replicas", nil}
	cephReedSolomon = cephPool{"rs", "Ceph, Reed–Solomon 4+2", []string{"plugin=isa", "k=4", "m=2"}}
	cephClay        = cephPool{"clay", "Ceph, Clay 4+2", []string{"plugin=clay", "scalar_mds=isa", "k=4", "m=2", "d=5"}}
)

// ceph is one monitor, one manager, and BlueStore OSDs on files, in a network namespace.
type ceph struct {
	*rig.Network
	b    *bench
	dir  string
	osds []*rig.Process
}

func (b *bench) startCeph() *ceph {
	b.Logf("starting Ceph")
	c := &ceph{Network: rig.NewNetwork(b), b: b, dir: b.TempDir(), osds: make([]*rig.Process, cephOSDs)}
	rig.Must(b, os.WriteFile(filepath.Join(c.dir, "ceph.conf"), []byte(strings.ReplaceAll(cephConfig, "DIR", c.dir)), 0o600))
	c.mkdir("mon.a")
	c.mkdir("mgr.a")
	c.run("ceph-mon", "-i", "a", "--mkfs", "--keyring", "/dev/null")
	c.daemon("ceph-mon", "a")
	c.daemon("ceph-mgr", "a")
	for id := range c.osds {
		c.newOSD(id)
	}
	c.run("ceph", "osd", "set", "noout")
	c.run("ceph", "osd", "set", "noscrub")
	c.run("ceph", "osd", "pool", "create", "rbd", "16")
	c.run("rbd", "pool", "init", "rbd")
	return c
}

func (c *ceph) mkdir(name string) { rig.Must(c.b, os.Mkdir(filepath.Join(c.dir, name), 0o700)) }

func (c *ceph) start(args ...string) *rig.Process {
	return c.Start(append([]string{"env", "CEPH_CONF=" + filepath.Join(c.dir, "ceph.conf")}, args...)...)
}

func (c *ceph) run(args ...string) string { return c.start(args...).Succeed() }

func (c *ceph) query(into any, args ...string) {
	rig.Must(c.b, json.Unmarshal([]byte(c.run(slices.Concat([]string{"ceph", "--format=json"}, args)...)), into))
}

func (c *ceph) daemon(program, id string) *rig.Process {
	p := c.start(program, "--foreground", "-i", id)
	c.b.Cleanup(p.Kill)
	return p
}

func (c *ceph) newOSD(id int) {
	uuid, err := os.ReadFile("/proc/sys/kernel/random/uuid")
	rig.Must(c.b, err)
	name, fsid := strconv.Itoa(id), strings.TrimSpace(string(uuid))
	c.run("ceph", "osd", "new", fsid, name)
	c.mkdir("osd." + name)
	c.run("ceph-osd", "-i", name, "--mkfs", "--osd-uuid", fsid)
	c.osds[id] = c.daemon("ceph-osd", name)
}

// filledImage makes an image in a pool of its own kind, and writes it from end to end.
func (c *ceph) filledImage(pool cephPool, sizeBytes int64) target {
	create := []string{"rbd", "create", "--size", fmt.Sprintf("%dM", sizeBytes/rig.MiB), "rbd/" + pool.name}
	if pool.profile != nil {
		c.run(append([]string{"ceph", "osd", "erasure-code-profile", "set", pool.name, "crush-failure-domain=osd"}, pool.profile...)...)
		c.run("ceph", "osd", "pool", "create", pool.name, "16", "16", "erasure", pool.name)
		c.run("ceph", "osd", "pool", "set", pool.name, "allow_ec_overwrites", "true")
		create = append(create, "--data-pool", pool.name)
	}
	c.run(create...)
	c.await("Ceph to be clean", func(state string) bool { return state == "active+clean" })
	t := target{
		name:    pool.title,
		args:    []string{"--ioengine=rbd", "--direct=1", "--pool=rbd", "--rbdname=" + pool.name},
		start:   c.start,
		cool:    func(*bench) { c.run("ceph", "tell", "osd.*", "cache", "drop") },
		servers: c.osds,
	}
	c.b.fio(t, sequentialWrite, whole(sizeBytes))
	return t
}

// all reports whether every OSD is up and every placement group in a state that ok accepts.
func (c *ceph) all(ok func(state string) bool) bool {
	var status struct {
		OSDs struct {
			Up int `json:"num_up_osds"`
		} `json:"osdmap"`
		Groups struct {
			States []struct {
				Name string `json:"state_name"`
			} `json:"pgs_by_state"`
		} `json:"pgmap"`
	}
	c.query(&status, "status")
	for _, state := range status.Groups.States {
		if !ok(state.Name) {
			return false
		}
	}
	return status.OSDs.Up == cephOSDs && len(status.Groups.States) > 0
}

func (c *ceph) await(what string, ok func(state string) bool) {
	rig.Await(c.b, cephPatience, what, func() bool { return c.all(ok) })
}

// storedBytes is the data on OSD 0.
func (c *ceph) storedBytes() float64 {
	var counters struct {
		Bluestore struct {
			Stored float64 `json:"bluestore_stored"`
		}
	}
	c.query(&counters, "tell", "osd.0", "perf", "dump", "bluestore")
	if counters.Bluestore.Stored == 0 {
		c.b.Fatalf("OSD 0 reports no bluestore_stored")
	}
	return counters.Bluestore.Stored
}

// rebuild replaces OSD 0 with a blank one. Only the time in which data flows is counted,
// and none of the time that Ceph takes to boot, peer or report.
func (c *ceph) rebuild() rebuild {
	lost := c.storedBytes()
	c.run("ceph", "osd", "set", "norecover")
	c.run("ceph", "osd", "set", "nobackfill")
	c.run("ceph", "tell", "osd.*", "cache", "drop")
	c.osds[0].Kill()
	c.run("ceph", "osd", "down", "0")
	c.run("ceph", "osd", "destroy", "0", "--yes-i-really-mean-it")
	rig.Must(c.b, os.RemoveAll(filepath.Join(c.dir, "osd.0")))
	c.newOSD(0)
	c.await("Ceph to peer", func(state string) bool { return strings.HasPrefix(state, "active") })
	c.b.settle()

	var (
		moved   int64
		flowing time.Duration
	)
	resume := c.start("sh", "-c", "ceph osd unset nobackfill && ceph osd unset norecover")
	deadline, active := time.Now().Add(cephPatience), time.Now()
	for {
		const step, noiseBytes = 100 * time.Millisecond, 256 * rig.KiB
		before, started := c.PayloadBytes(), time.Now()
		time.Sleep(step)
		if bytes := c.PayloadBytes() - before; bytes > noiseBytes {
			moved, flowing, active = moved+bytes, flowing+time.Since(started), time.Now()
		}
		if time.Since(active) > 3*time.Second && resume.Exited() {
			if c.all(func(state string) bool { return state == "active+clean" }) && c.storedBytes() > 0.95*lost {
				break
			}
			active = time.Now()
		}
		if rig.Must(c.b, c.b.ctx.Err()); time.Now().After(deadline) {
			c.b.Fatalf("Ceph did not recover in %s", cephPatience)
		}
	}
	resume.Succeed()
	return rebuild{bytes: lost, moved: float64(moved), took: flowing}
}
