package process

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/test/process/rig"
)

// crashRounds is at least the number of kinds of crash.
func crashRounds() int { return scaled(3, 50) }

// writer keeps writing and flushing through a model, until it is stopped or I/O fails.
type writer struct {
	flushes  atomic.Int64
	stopping atomic.Bool
	result   <-chan error
}

func startWriter(m *model, from *rand.Rand) *writer {
	w, random := &writer{}, rand.New(rand.NewPCG(from.Uint64(), 0))
	w.result = background(func() error {
		for !w.stopping.Load() {
			for range 1 + random.IntN(8) {
				length := int64(block) << random.IntN(8)
				if err := m.write(random.Int64N((m.size()-length)/block+1)*block, length); err != nil {
					return err
				}
			}
			if err := m.flush(); err != nil {
				return err
			}
			w.flushes.Add(1)
		}
		return nil
	})
	return w
}

func (w *writer) awaitFlushes(t *testing.T, more int64) {
	t.Helper()
	want := w.flushes.Load() + more
	rig.Await(t, rig.Patience, "the writer to flush", func() bool {
		if len(w.result) > 0 {
			t.Fatalf("the writer saw %v", <-w.result)
		}
		return w.flushes.Load() >= want
	})
}

func (w *writer) stop(t *testing.T) error {
	t.Helper()
	w.stopping.Store(true)
	return await(t, w.result)
}

func pause(random *rand.Rand) { time.Sleep(time.Duration(random.IntN(200)) * time.Millisecond) }

// bounceAgents kills up to r+1 agents and starts them again. I/O may wait, but must not fail.
func bounceAgents(c *rig.Cluster, random *rand.Rand) {
	pause(random)
	c.KillAgents(random.Perm(len(c.Agents))[:1+random.IntN(c.Code.R+1)]...)
	pause(random)
	c.StartAgents()
}

// crash kills the engine: alone, with some agents, or with all of them.
func crash(c *rig.Cluster, e rig.Engine, random *rand.Rand, round int) {
	pause(random)
	victims := random.Perm(len(c.Agents))[:[]int{0, c.Code.R, len(c.Agents)}[round%3]]
	for _, shard := range victims {
		c.Agents[shard].Signal(syscall.SIGKILL)
	}
	e.Kill()
	c.KillAgents(victims...)
	c.StartAgents()
}

func TestRawDeviceSurvivesKills(t *testing.T) {
	t.Parallel()
	// The model has the first half, where crashes cut writes short. fio has the second.
	const half = 32 * mib
	c, random := newVolume(t, fourTwo, 2*half), newRandom(t)
	e, m := filledVolume(t, c, half)
	for round := range crashRounds() {
		fio := func(mode string) *rig.Process {
			return rig.Start(t, nil, "fio", "--name=round", "--filename="+e.Device, "--direct=1", "--ioengine=libaio", "--thread",
				"--offset="+strconv.Itoa(half), "--size="+strconv.Itoa(half), "--rw=randwrite", "--bs=16k", "--iodepth=16", "--end_fsync=1",
				"--verify=pattern", fmt.Sprintf("--verify_pattern=0x%08x%%o", round+1), "--verify_fatal=1", "--verify_state_save=0", mode)
		}
		w, writing := startWriter(m, random), fio("--do_verify=1")
		bounceAgents(c, random)
		writing.Succeed()
		w.awaitFlushes(t, 3)

		crash(c, e, random, round)
		if await(t, w.result) == nil {
			t.Fatal("the writer saw no error from a dead engine")
		}
		e = m.attach(c)
		m.verifyAfterCrash()
		fio("--verify_only").Succeed()
	}
	c.AwaitHealthy()
	c.KillAgents(1, 4)
	m.verify()
}

func TestSQLiteSurvivesKills(t *testing.T) {
	t.Parallel()
	for fsType, fsck := range map[string][]string{"ext4": {"e2fsck", "-f", "-n"}, "xfs": {"xfs_repair", "-n"}} {
		t.Run(fsType, func(t *testing.T) {
			t.Parallel()
			c, random := newVolume(t, fourTwo, gib), newRandom(t)
			e := c.Attach()
			rig.Run(t, "mkfs."+fsType, "-q", e.Device)
			for round := range crashRounds() {
				dir, unmount := rig.Mount(t, e.Device, fsType, "")
				sqlite := rig.StartSQLite(t, filepath.Join(dir, "db"), []string{"WAL", "DELETE"}[round%2])
				sqlite.AwaitCommits(10)
				bounceAgents(c, random)
				sqlite.AwaitCommits(10)

				crash(c, e, random, round)
				rig.Await(t, rig.Patience, "SQLite to see an I/O error", sqlite.Exited)
				committed := sqlite.Committed()
				unmount()

				e = c.Attach()
				dir, unmount = rig.Mount(t, e.Device, fsType, "")
				rig.CheckSQLite(t, filepath.Join(dir, "db"), committed)
				unmount()
				rig.Run(t, append(fsck, e.Device)...)
			}
		})
	}
}

func TestANewAttachFencesTheOld(t *testing.T) {
	t.Parallel()
	c := newVolume(t, fourTwo, 4*mib)
	old, m := filledVolume(t, c, 4*mib)
	stale := newModel(t, old.Device, 4*mib)

	old.Freeze()
	e := m.attach(c)
	m.fill()
	old.Thaw()
	if await(t, background(func() error { return stale.writeAndFlush(0, mib) })) == nil {
		t.Error("the old engine acknowledged a flush")
	}
	stale.close()
	if old.Wait() == 0 || !strings.Contains(old.Stderr(), "fenced") {
		t.Errorf("the old engine exited with %d, saying:\n%s", old.Wait(), old.Stderr())
	}
	m.detach(e)
	m.attach(c)
	m.verify()
}

func TestStopIsBoundedWhileIOWaits(t *testing.T) {
	t.Parallel()
	c := newVolume(t, fourTwo, 4*mib)
	e := c.Attach("--flush-timeout", "1s")
	m := newModel(t, e.Device, 4*mib)
	m.fill()
	c.KillAgents(0, 1)
	flushed := background(func() error { return m.writeAndFlush(0, mib) })
	expectWaiting(t, flushed, time.Second)

	e.Signal(syscall.SIGTERM)
	if await(t, flushed) == nil {
		t.Error("a flush succeeded on four agents")
	}
	m.close()
	if e.Wait() == 0 || !strings.Contains(e.Stderr(), "may be lost") {
		t.Errorf("the engine exited with %d, saying:\n%s", e.Wait(), e.Stderr())
	}
	c.StartAgents()
	m.attach(c)
	m.verifyAfterCrash()
}
