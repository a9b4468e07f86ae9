//go:build soak

package kernel

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/codedvolume/codedvolume/pkg/msrcode"
	"github.com/codedvolume/codedvolume/test/process/rig"
)

const cgroupRoot = "/sys/fs/cgroup"

// cramped has little room beside the agents and the engine, and no swap. It has AVX2, without which each of them
// would keep large tables, but not the instructions that are slowest to emulate.
var cramped = machine{processor: "max,-aes,-pclmulqdq,-sse4.2,-erms", memoryBytes: 320 * mib}

// cgroup is a cgroup v2, such as a container has.
type cgroup struct {
	t   *testing.T
	dir string
}

// newCgroup takes the value of memory.max.
func newCgroup(t *testing.T, name, limit string) cgroup {
	t.Helper()
	g := cgroup{t, filepath.Join(cgroupRoot, name)}
	rig.Must(t, os.Mkdir(g.dir, 0o700))
	g.write("memory.max", limit)
	return g
}

func (g cgroup) write(file, value string) {
	g.t.Helper()
	rig.Must(g.t, os.WriteFile(filepath.Join(g.dir, file), []byte(value), 0))
}

// hold puts the processes that start starts into the cgroup.
func (g cgroup) hold(start func()) {
	g.t.Helper()
	const self = "0"
	g.write("cgroup.procs", self)
	defer cgroup{g.t, cgroupRoot}.write("cgroup.procs", self)
	start()
}

func fieldsOf(t *testing.T, path ...string) []string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(path...))
	rig.Must(t, err)
	return strings.Fields(string(text))
}

// counter reads a file of names and numbers.
func counter(t *testing.T, name string, path ...string) int64 {
	t.Helper()
	fields := fieldsOf(t, path...)
	for i := 0; i+1 < len(fields); i += 2 {
		if fields[i] == name {
			value, err := strconv.ParseInt(fields[i+1], 10, 64)
			rig.Must(t, err)
			return value
		}
	}
	t.Fatalf("%s has no %s", filepath.Join(path...), name)
	return 0
}

// expectIOFlushers demands that PR_SET_IO_FLUSHER has marked every thread in the cgroup.
func (g cgroup) expectIOFlushers() {
	g.t.Helper()
	const flagsField, marks = 8, 0x80000 | 0x100000 // PF_MEMALLOC_NOIO and PF_LOCAL_THROTTLE
	threads := fieldsOf(g.t, g.dir, "cgroup.threads")
	if len(threads) == 0 {
		g.t.Fatalf("%s has no threads", g.dir)
	}
	for _, thread := range threads {
		flags, err := strconv.ParseUint(fieldsOf(g.t, "/proc", thread, "stat")[flagsField], 10, 64)
		rig.Must(g.t, err)
		if flags&marks != marks {
			g.t.Errorf("thread %s of %s has the flags %#x, without %#x", thread, g.dir, flags, marks)
		}
	}
}

// expectResident demands that the cgroup's processes keep their code in memory, and are the last to be killed for it.
func (g cgroup) expectResident() {
	g.t.Helper()
	for _, pid := range fieldsOf(g.t, g.dir, "cgroup.procs") {
		status := fieldsOf(g.t, "/proc", pid, "status")
		locked, score := status[slices.Index(status, "VmLck:")+1], fieldsOf(g.t, "/proc", pid, "oom_score_adj")[0]
		if locked == "0" || score != "-997" {
			g.t.Errorf("process %s of %s has %s KiB locked, and the oom_score_adj %s", pid, g.dir, locked, score)
		}
	}
}

// pressure says whose memory runs out. The limits are values of memory.max.
type pressure struct {
	name                     string
	consumer, engine, agents string
	writtenBytes             int64
	// dirtyPercent is vm.dirty_ratio. Writeback starts ten points below it.
	dirtyPercent int
	// reclaims is a count that rises when memory has run out.
	reclaims func(t *testing.T, consumer cgroup) int64
}

// The consumer's dirty pages can be written back only by the engine and the agents, which need memory to do so.
func TestWritesOutrunMemory(t *testing.T) {
	for _, p := range []pressure{
		// This is the default ratio. With a far higher one, the kernel kills a process: see docs/limits.md.
		{"node", "max", "max", "max", cramped.memoryBytes, 20, func(t *testing.T, _ cgroup) int64 {
			return counter(t, "pgsteal_file", "/proc/vmstat")
		}},
		// Dirty pages may fill the consumer's cgroup. The engine's has 128 MiB, and 48 for the holder and its ledger.
		{"cgroups", "32M", "176M", "96M", 128 * mib, 90, func(t *testing.T, consumer cgroup) int64 {
			return counter(t, "max", consumer.dir, "memory.events")
		}},
	} {
		for _, l := range []layout{ext4, xfs} {
			t.Run(p.name+"-"+l.fsType, func(t *testing.T) {
				cramped.run(t, func(t *testing.T) { p.write(t, l) })
			})
		}
	}
}

func (p pressure) write(t *testing.T, l layout) {
	rig.Must(t, os.WriteFile("/proc/sys/vm/dirty_ratio", []byte(strconv.Itoa(p.dirtyPercent)), 0))
	rig.Must(t, os.WriteFile("/proc/sys/vm/dirty_background_ratio", []byte(strconv.Itoa(p.dirtyPercent-10)), 0))
	consumer, engine, agents := newCgroup(t, "consumer", p.consumer), newCgroup(t, "engine", p.engine), newCgroup(t, "agents", p.agents)
	// Emulated, the usual code and TLS would take most of an hour over this much data.
	c := rig.NewCluster(t, binary, msrcode.Params{K: 2, R: 1, Construction: msrcode.ReedSolomon})
	c.Certs = ""
	agents.hold(c.StartAgents)
	n := newNode(t, c.Create(2*gib), l)
	engine.hold(func() { n.startEngine(true) })
	n.mount()

	// One writer calls write, and the other dirties mapped pages.
	jobs := func(mode string) {
		var running []*rig.Process
		consumer.hold(func() {
			for _, way := range []string{"psync", "mmap"} {
				running = append(running, rig.Start(t, nil, fio(filepath.Join(n.dir, way), mode,
					"--ioengine="+way, "--verify=pattern", "--verify_pattern=%o", "--verify_interval=4k", "--rw=write", "--bs=256k", "--size="+strconv.FormatInt(p.writtenBytes/2, 10))...))
			}
		})
		for _, job := range running {
			job.Succeed()
		}
	}
	before := p.reclaims(t, consumer)
	jobs("--do_verify=0")
	reclaims := p.reclaims(t, consumer) - before
	t.Logf("wrote %d MiB; the count of reclaims rose by %d", p.writtenBytes/mib, reclaims)
	if reclaims == 0 {
		t.Error("memory never ran out, so this has shown nothing")
	}
	engine.expectIOFlushers()
	engine.expectResident()

	rig.DropCache(t, n.dir)
	jobs("--verify_only")
	if kills := counter(t, "oom_kill", "/proc/vmstat"); kills > 0 {
		t.Errorf("the kernel killed %d processes for memory", kills)
	}
	n.unmountAndCheck()
}
