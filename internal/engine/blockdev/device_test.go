package blockdev

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

const mib = 1 << 20

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, ok func() bool) {
	t.Helper()
	if !eventuallyTrue(ok) {
		t.Fatalf("still waiting for %s", what)
	}
}

func eventuallyTrue(ok func() bool) bool {
	for deadline := time.Now().Add(30 * time.Second); !ok(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}

func run(t *testing.T, name string, args ...string) {
	t.Helper()
	if out, err := exec.CommandContext(context.WithoutCancel(t.Context()), name, args...).CombinedOutput(); err != nil {
		t.Fatalf("%s %v: %v\n%s", name, args, err, out)
	}
}

func open(t *testing.T, b Backend) (d *Device, tag string) {
	t.Helper()
	return openWith(t, b, false)
}

func openWith(t *testing.T, b Backend, smallSectors bool) (d *Device, tag string) {
	t.Helper()
	tag = "test-" + rand.Text()
	d, err := Open(b, Config{Tag: tag, SmallSectors: smallSectors})
	must(t, err)
	t.Cleanup(func() {
		d.Fail()
		_ = d.Close(context.WithoutCancel(t.Context()))
		eventually(t, "the loop device to be freed", func() bool { return !bound(d.Path(), tag) })
	})
	return d, tag
}

// bound asks sysfs, which is not where Check looks.
func bound(path, tag string) bool {
	name, _ := os.ReadFile("/sys/block/" + filepath.Base(path) + "/loop/backing_file")
	return strings.Contains(string(name), tag)
}

func openDirect(t *testing.T, path string) *os.File {
	t.Helper()
	f, err := os.OpenFile(path, os.O_RDWR|unix.O_DIRECT, 0)
	must(t, err)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

// random returns page-aligned random bytes, as direct I/O needs.
func random(t *testing.T, n int) []byte {
	t.Helper()
	p, err := unix.Mmap(-1, 0, n, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	must(t, err)
	t.Cleanup(func() { _ = unix.Munmap(p) })
	_, _ = rand.Read(p)
	return p
}

func write(t *testing.T, f *os.File, p []byte, off int64) {
	t.Helper()
	_, err := f.WriteAt(p, off)
	must(t, err)
}

func expect(t *testing.T, f *os.File, want []byte, off int64) {
	t.Helper()
	got := random(t, len(want))
	_, err := f.ReadAt(got, off)
	must(t, err)
	if !bytes.Equal(got, want) {
		t.Fatalf("the %d bytes at %d differ from what was written", len(want), off)
	}
}

func TestReadsWhatWasWritten(t *testing.T) {
	must(t, Probe())
	const size = 16 << 40
	m := newMemory(size)
	d, _ := open(t, m)
	f := openDirect(t, d.Path())
	for off, n := range map[int64]int{0: SectorBytes, 3 * SectorBytes: 5 * mib, size - mib: mib} {
		p := random(t, n)
		write(t, f, p, off)
		expect(t, f, p, off)
		stored := make([]byte, n)
		must(t, m.ReadAt(t.Context(), stored, off))
		if !bytes.Equal(stored, p) {
			t.Errorf("the backend lacks the write at %d", off)
		}
	}
}

func TestNoFlushErrorBecomesSuccess(t *testing.T) {
	m := newMemory(mib)
	d, _ := open(t, m)
	f := openDirect(t, d.Path())
	for _, cause := range []error{unix.ENOSYS, unix.EINVAL, unix.EOPNOTSUPP, io.EOF} {
		m.flushError.Store(&cause)
		if err := f.Sync(); !errors.Is(err, unix.EIO) {
			t.Errorf("a flush that failed with %q returned %v", cause, err)
		}
		m.flushError.Store(nil)
		before := m.flushes.Load()
		must(t, f.Sync())
		if m.flushes.Load() == before {
			t.Fatalf("after %q, a flush no longer reaches the backend", cause)
		}
	}
}

func TestDiscardAndWriteZeroesStoreNothing(t *testing.T) {
	for name, args := range map[string][]string{"discard": nil, "write-zeroes": {"--zeroout"}} {
		t.Run(name, func(t *testing.T) {
			m := newMemory(4 * mib)
			d, _ := open(t, m)
			f := openDirect(t, d.Path())
			p := random(t, 4*mib)
			write(t, f, p, 0)
			run(t, "blkdiscard", append(args, "--offset=4096", "--length=2MiB", d.Path())...)
			clear(p[SectorBytes:][:2*mib])
			expect(t, f, p, 0)
			if got := m.storedBytes(); got != 2*mib {
				t.Errorf("the backend holds %d bytes, want %d", got, 2*mib)
			}
		})
	}
}

func TestGrowsUnderWrites(t *testing.T) {
	m := newMemory(mib)
	d, _ := open(t, m)
	f := openDirect(t, d.Path())
	p := random(t, SectorBytes)

	ctx, cancel := context.WithCancel(t.Context())
	var writers sync.WaitGroup
	defer writers.Wait()
	defer cancel()
	for range 4 {
		writers.Go(func() {
			for ctx.Err() == nil {
				if _, err := f.WriteAt(p, 0); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	for range 50 {
		last := m.size.Add(mib) - SectorBytes
		// Put there behind the kernel's back: a read past its idea of the end gives zeros.
		must(t, m.WriteAt(ctx, p, last))
		must(t, d.Resize(t.Context()))
		expect(t, f, p, last)
	}
	cancel()
	m.size.Store(mib)
	if d.Resize(t.Context()) == nil {
		t.Error("the device shrank")
	}
}

func TestRequestsOverlapAndFailEndsThem(t *testing.T) {
	const depth = 32
	m := newMemory(depth * mib)
	d, tag := open(t, m)
	f := openDirect(t, d.Path())
	m.stalled.Store(true)
	results := make(chan error, depth)
	for i := range depth {
		p, do := random(t, SectorBytes), []func([]byte, int64) (int, error){f.ReadAt, f.WriteAt}[i%2]
		go func() {
			_, err := do(p, int64(i)*mib)
			results <- err
		}()
	}
	eventually(t, "all requests to reach the backend at once", func() bool { return m.waiting.Load() == depth })
	must(t, Check(t.Context(), d.Path(), tag))

	d.Fail()
	for range depth {
		if err := <-results; !errors.Is(err, unix.EIO) {
			t.Errorf("a waiting request returned %v", err)
		}
	}
	m.stalled.Store(false)
	if err := f.Sync(); !errors.Is(err, unix.EIO) {
		t.Errorf("a flush of a failed device returned %v", err)
	}
	if err := Check(t.Context(), d.Path(), tag); !errors.Is(err, ErrGone) {
		t.Errorf("Check of a failed device returned %v", err)
	}
}

func TestCloseWritesBackAndFlushes(t *testing.T) {
	m := newMemory(mib)
	d, _ := open(t, m)
	must(t, os.WriteFile(d.Path(), random(t, mib), 0))
	must(t, d.Close(t.Context()))
	if m.storedBytes() != mib || m.flushes.Load() == 0 {
		t.Errorf("Close left %d bytes stored after %d flushes", m.storedBytes(), m.flushes.Load())
	}
	must(t, d.Close(t.Context()))
	if d.Resize(t.Context()) == nil {
		t.Error("a closed device was resized")
	}
}

func TestCloseGivesUpOnWaitingIO(t *testing.T) {
	m := newMemory(mib)
	d, _ := open(t, m)
	must(t, os.WriteFile(d.Path(), random(t, mib), 0))
	m.stalled.Store(true)
	ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	if err := d.Close(ctx); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("Close returned %v", err)
	}
}

func TestCheckAndHold(t *testing.T) {
	d, tag := open(t, newMemory(mib))
	other, _ := open(t, newMemory(mib))
	gone := func(why, path string) {
		t.Helper()
		if err := Check(t.Context(), path, tag); !errors.Is(err, ErrGone) {
			t.Errorf("%s: Check returned %v", why, err)
		}
	}
	gone("another engine's device", other.Path())
	gone("no such device", "/dev/loop999999")
	if err := Check(t.Context(), "/dev/null", tag); err == nil || errors.Is(err, ErrGone) {
		t.Errorf("Check of /dev/null returned %v", err)
	}

	held, err := Hold(t.Context(), d.Path(), tag)
	must(t, err)
	must(t, d.Close(t.Context()))
	gone("closed but held", d.Path())
	if !bound(d.Path(), tag) {
		t.Error("a held device's number was freed")
	}
	must(t, held.Close())
	gone("closed", d.Path())
}

func TestMakesAMissingNode(t *testing.T) {
	d, tag := open(t, newMemory(mib))
	var want, got unix.Stat_t
	must(t, unix.Stat(d.Path(), &want))

	// An empty /dev, for this thread alone, which ends with the test.
	result := make(chan error)
	goOnOwnThread(func() {
		result <- func() error {
			if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
				return err
			}
			if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
				return err
			}
			if err := unix.Mount("tmpfs", "/dev", "tmpfs", 0, ""); err != nil {
				return err
			}
			device, err := openTagged(d.Path(), tag)
			if err != nil {
				return err
			}
			return errors.Join(unix.Stat(d.Path(), &got), device.Close())
		}()
	})
	must(t, <-result)
	if got.Rdev != want.Rdev || got.Dev == want.Dev {
		t.Errorf("the node is device %#x on filesystem %#x, want device %#x on a new one", got.Rdev, got.Dev, want.Rdev)
	}
}

func TestPinsNoOtherDescriptor(t *testing.T) {
	r, w, err := os.Pipe()
	must(t, err)
	open(t, newMemory(mib))
	runtime.GC()
	must(t, w.Close())
	must(t, r.SetReadDeadline(time.Now().Add(30*time.Second)))
	if _, err := r.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("a pipe that was closed after Open is still open: %v", err)
	}
}

func TestOpenRefusesBadInput(t *testing.T) {
	for _, c := range []struct {
		tag  string
		size int64
		want string
	}{
		{"", mib, "tag"}, {"..", mib, "tag"}, {"a/b", mib, "tag"}, {strings.Repeat("a", 64), mib, "tag"},
		{"a", 0, "size"}, {"a", 512, "size"},
	} {
		if _, err := Open(newMemory(c.size), Config{Tag: c.tag}); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("tag %q, size %d: got %v, want an error about the %s", c.tag, c.size, err, c.want)
		}
	}
}
