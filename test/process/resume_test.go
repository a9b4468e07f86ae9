package process

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/codedvolume/codedvolume/test/process/rig"
)

func engineKills() int { return scaled(4, 200) }

// shadow knows every byte at the start of a new device, and never flushes it.
type shadow struct {
	t            *testing.T
	device       *os.File
	sector       int
	want, buffer []byte
	random       *mathrand.Rand
}

func newShadow(t *testing.T, path string, sizeBytes, sector int) *shadow {
	t.Helper()
	buffer, err := unix.Mmap(-1, 0, sizeBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	rig.Must(t, err)
	s := &shadow{t: t, sector: sector, want: make([]byte, sizeBytes), buffer: buffer, random: newRandom(t)}
	s.open(path)
	t.Cleanup(s.close)
	return s
}

func (s *shadow) open(path string) {
	s.t.Helper()
	s.close()
	var err error
	s.device, err = os.OpenFile(path, os.O_RDWR|unix.O_DIRECT, 0)
	rig.Must(s.t, err)
}

func (s *shadow) close() { _ = s.device.Close() }

func (s *shadow) write(off, length int) {
	s.t.Helper()
	p := s.buffer[:length]
	_, _ = rand.Read(p)
	copy(s.want[off:], p)
	_, err := s.device.WriteAt(p, int64(off))
	rig.Must(s.t, err)
}

// scribble makes writes of many lengths, and some discards, which overlap one another.
func (s *shadow) scribble() {
	s.t.Helper()
	for range 40 {
		length := s.sector * (1 + s.random.IntN(1<<s.random.IntN(9)))
		off := s.sector * s.random.IntN((len(s.want)-length)/s.sector+1)
		if s.random.IntN(8) > 0 {
			s.write(off, length)
			continue
		}
		clear(s.want[off:][:length])
		rig.Must(s.t, unix.Fallocate(int(s.device.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, int64(off), int64(length)))
	}
}

func (s *shadow) read() error {
	_, err := s.device.ReadAt(s.buffer, 0)
	return err
}

func (s *shadow) verify() {
	s.t.Helper()
	rig.Must(s.t, s.read())
	for off := 0; off < len(s.want); off += s.sector {
		if !bytes.Equal(s.buffer[off:][:s.sector], s.want[off:][:s.sector]) {
			s.t.Fatalf("the sector at %d is not as its last acknowledged write left it", off)
		}
	}
}

// expectFailed demands that I/O which has begun, and all that follows, fails.
func (s *shadow) expectFailed(begun <-chan error) {
	s.t.Helper()
	if first, second := await(s.t, begun), s.device.Sync(); !errors.Is(first, unix.EIO) || !errors.Is(second, unix.EIO) {
		s.t.Errorf("a read of the failed device gave %v, and a flush %v", first, second)
	}
	s.close()
}

func expectExit(t *testing.T, p *rig.Process, code int, lastWords string) {
	t.Helper()
	rig.Await(t, rig.Patience, "the command to end", p.Exited)
	lines := strings.Split(strings.TrimSpace(p.Stderr()), "\n")
	if p.Wait() != code || !strings.Contains(lines[len(lines)-1], lastWords) {
		t.Fatalf("want exit code %d and the last words %q, got %d after:\n%s", code, lastWords, p.Wait(), p.Stderr())
	}
}

// expectSmall bounds a holder's memory. It does not map the region.
func expectSmall(t *testing.T, holder *rig.Process) {
	t.Helper()
	resident := holder.MemoryBytes()
	if t.Logf("the holder has %.1f MiB resident", float64(resident)/mib); resident > 32*mib {
		t.Error("that is over 32 MiB")
	}
}

func TestAnOpenDeviceSurvivesKillsOfItsEngine(t *testing.T) {
	t.Parallel()
	for name, tt := range map[string]struct {
		sector    int
		encrypted bool
	}{"plain": {block, false}, "small sectors": {512, false}, "encrypted": {block, true}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			// The shadow has the start of the device, and fio the rest.
			const start, rest = 4 * mib, 16 * mib
			var key []string
			if tt.encrypted {
				key = []string{"--key-file", writeKeyFile(t, testPassphrase)}
			}
			c := rig.NewCluster(t, binary, fourTwo).Create(start+rest, append(key, "--sector-size", strconv.Itoa(tt.sector))...)
			e := c.Attach(key...)
			if tt.encrypted {
				// A resume needs no passphrase.
				rig.Must(t, os.Rename(key[1], key[1]+".away"))
			}
			s, runs := newShadow(t, e.Device, start, tt.sector), 0
			startFio := func() *rig.Process {
				runs++
				return rig.Start(t, nil, "fio", "--name=run", "--filename="+e.Device, "--direct=1", "--ioengine=libaio", "--thread", "--iodepth=32",
					"--offset="+strconv.Itoa(start), "--size="+strconv.Itoa(rest), "--rw=randwrite", "--loops=2", "--randseed="+strconv.Itoa(runs),
					fmt.Sprintf("--bssplit=%d/70:64k/25:1m/5", tt.sector), "--verify=pattern", fmt.Sprintf("--verify_pattern=0x%08x%%o", runs),
					"--verify_interval="+strconv.Itoa(tt.sector), "--verify_backlog=128", "--verify_fatal=1", "--verify_state_save=0")
			}
			fio := startFio()
			for range engineKills() {
				if fio.Exited() {
					fio.Succeed()
					fio = startFio()
				}
				pause(s.random)
				s.scribble()
				e.KillChild()
				s.verify()
			}
			fio.Succeed()
			expectSmall(t, e.Process)
			s.close()
			e.Stop()
			if e.Stdout() != e.Device+"\n" {
				t.Errorf("attach printed %q", e.Stdout())
			}

			if tt.encrypted {
				key[1] += ".away"
			}
			s.open(c.Attach(key...).Device)
			s.verify()
		})
	}
}

func TestAMountSurvivesKillsOfItsEngine(t *testing.T) {
	t.Parallel()
	for fsType, fsck := range map[string][]string{"ext4": {"e2fsck", "-f", "-n"}, "xfs": {"xfs_repair", "-n"}} {
		t.Run(fsType, func(t *testing.T) {
			t.Parallel()
			c, random := newVolume(t, fourTwo, scaled[int64](gib, 4*gib)), newRandom(t)
			e := c.Attach()
			rig.Run(t, "mkfs."+fsType, "-q", e.Device)
			dir, unmount := rig.Mount(t, e.Device, fsType, "")
			databases := map[string]rig.SQLite{}
			for _, mode := range []string{"WAL", "DELETE"} {
				databases[mode] = rig.StartSQLite(t, filepath.Join(dir, mode), mode)
			}
			for kill := 0; ; kill++ {
				for _, sqlite := range databases {
					sqlite.AwaitCommits(5)
				}
				if kill == engineKills() {
					break
				}
				pause(random)
				e.KillChild()
			}
			for mode, sqlite := range databases {
				if sqlite.Exited() {
					t.Fatalf("SQLite in mode %s has ended:\n%s", mode, sqlite.Stderr())
				}
				sqlite.Kill()
			}
			unmount()
			rig.Run(t, append(fsck, e.Device)...)
			e.Stop()

			dir, _ = rig.Mount(t, c.Attach().Device, fsType, "")
			for mode, sqlite := range databases {
				rig.CheckSQLite(t, filepath.Join(dir, mode), sqlite.Committed())
			}
		})
	}
}

func TestAReplaySurvivesKills(t *testing.T) {
	t.Parallel()
	const size = 4 * mib
	c := rig.NewCluster(t, binary, fourTwo).Create(size, "--sector-size", "512")
	e := c.Attach()
	s := newShadow(t, e.Device, size, 512)
	s.write(0, size)
	s.close()
	e.Stop()
	// Four agents can make nothing durable. A replay is slow, since each of these writes reads its block first.
	c.KillAgents(0, 1)
	e = c.Attach()
	s.open(e.Device)
	for off := 0; off < size; off += 2 * block {
		s.write(off+512, 1024)
		s.write(off+1024, 1024)
	}
	replays := func(text string) int { return strings.Count(e.Stderr(), "msg="+text) }
	for lives := 1; ; lives++ {
		e.KillChild()
		if replays(`"replaying`)-replays("replayed") >= 3 {
			break
		} else if lives == 50 {
			t.Fatal("no kill came during a replay")
		}
		e.AwaitLog(`msg="replaying`, lives)
	}
	s.verify()
	c.StartAgents()
	s.close()
	e.Stop()
	s.open(c.Attach().Device)
	s.verify()
}

func TestAnAttachThatWasFencedWhileItsEngineWasDownFails(t *testing.T) {
	t.Parallel()
	c := newVolume(t, fourTwo, mib)
	old := c.Attach()
	stale := newShadow(t, old.Device, mib, block)
	stale.scribble()
	// The holder alone is stopped, so that it starts no engine.
	old.Signal(syscall.SIGSTOP)
	old.KillChild()
	waiting := background(stale.read)

	e := c.Attach()
	s := newShadow(t, e.Device, mib, block)
	s.write(0, mib)
	rig.Must(t, s.device.Sync())
	old.Signal(syscall.SIGCONT)
	stale.expectFailed(waiting)
	expectExit(t, old.Process, 1, "fenced")

	s.verify()
	s.scribble()
	s.close()
	e.Stop()
}

func TestAnAttachWhoseEngineKeepsCrashingFails(t *testing.T) {
	t.Parallel()
	c := newVolume(t, twoOne, mib)
	e := c.Attach()
	s := newShadow(t, e.Device, mib, block)
	// With no agent, no engine gets as far as to resume. The first kill is of one that had settled.
	crash := func(unsettled int) <-chan error {
		c.KillAgents(c.Shards()...)
		e.KillChild()
		waiting := background(s.read)
		for range unsettled {
			e.KillChild()
		}
		return waiting
	}
	s.scribble()
	waiting := crash(9)
	c.StartAgents()
	rig.Must(t, await(t, waiting))
	s.verify()

	s.expectFailed(crash(10))
	expectExit(t, e.Process, 1, "10 engines in a row")
}

func TestTheDeviceOfAKilledAttachFails(t *testing.T) {
	t.Parallel()
	e := newVolume(t, twoOne, mib).Attach()
	s := newShadow(t, e.Device, mib, block)
	// Its child must not outlive it, even one that is in no state to notice.
	e.Freeze()
	waiting := background(s.read)
	e.Process.Kill()
	s.expectFailed(waiting)
}

// writeUnsynced leaves a file closed and in the page cache alone. check mounts a device and looks for it.
func writeUnsynced(t *testing.T, dir, fsType string) (check func(device string)) {
	t.Helper()
	want := bytes.Repeat([]byte(rand.Text()), 20000)
	rig.Must(t, os.WriteFile(filepath.Join(dir, "closed"), want, 0o600))
	return func(device string) {
		t.Helper()
		dir, _ := rig.Mount(t, device, fsType, "")
		if got, err := os.ReadFile(filepath.Join(dir, "closed")); err != nil || !bytes.Equal(got, want) {
			t.Errorf("a file that was closed before the stop has %d of its %d bytes: %v", len(got), len(want), err)
		}
	}
}

func TestAnOrderlyStopKeepsClosedFiles(t *testing.T) {
	t.Parallel()
	for _, fsType := range []string{"ext4", "xfs"} {
		t.Run(fsType, func(t *testing.T) {
			t.Parallel()
			c := newVolume(t, twoOne, gib)
			e := c.Attach()
			rig.Run(t, "mkfs."+fsType, "-q", e.Device)
			dir, unmount := rig.Mount(t, e.Device, fsType, "")
			// A signal to the child alone only replaces it.
			e.EndChild(syscall.SIGTERM)
			e.AwaitLog("msg=resumed", 1)
			check := writeUnsynced(t, dir, fsType)
			e.Interrupt()
			e.Succeed()
			unmount()
			check(c.Attach().Device)
		})
	}
}

func TestAStopBetweenTwoEnginesKeepsWhatWasAcknowledged(t *testing.T) {
	t.Parallel()
	c := newVolume(t, twoOne, mib)
	e := c.Attach("--flush-timeout", "2m")
	s := newShadow(t, e.Device, mib, block)
	c.KillAgents(c.Shards()...)
	s.write(0, 8*block)
	s.close()
	e.KillChild()
	e.Signal(syscall.SIGTERM)
	c.StartAgents()
	e.Succeed()
	s.open(c.Attach().Device)
	s.verify()
}

func TestASnapshotBetweenTwoEnginesFencesNeither(t *testing.T) {
	t.Parallel()
	c := newVolume(t, twoOne, mib)
	e := c.Attach()
	s := newShadow(t, e.Device, mib, block)
	s.scribble()
	rig.Must(t, s.device.Sync())
	// The holder alone is stopped, until the command has found that there is no engine.
	e.Signal(syscall.SIGSTOP)
	e.KillChild()
	awaitNoStream(t, c)
	snapshot := c.Command("snapshot create", rig.VolumeName)
	snapshot.AwaitLog("about to resume", 1)
	e.Signal(syscall.SIGCONT)
	snapshot.Succeed()
	s.verify()
}

func TestTheEngineOfAnAttachReadsAKeyFromAnyDescriptor(t *testing.T) {
	t.Parallel()
	key := writeKeyFile(t, testPassphrase)
	c := rig.NewCluster(t, binary, twoOne).Create(mib, "--key-file", key)
	attach := c.Start("sh", "-c", `exec "$@" 3<"$0"`, key,
		binary, "attach", c.SecurityFlag("admin"), "--agents", strings.Join(c.Addresses, ","), "--key-file", "/dev/fd/3", rig.VolumeName)
	rig.Await(t, rig.Patience, "a device", func() bool { return attach.Stdout() != "" || attach.Exited() })
	attach.Stop()
}
