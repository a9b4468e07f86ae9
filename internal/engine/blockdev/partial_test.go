package blockdev

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"
)

// tearWatch counts the writes that a crash could leave as a torn sector: those that differ from want.
type tearWatch struct {
	*memory
	want []byte
	torn atomic.Int64
}

func (w *tearWatch) WriteAt(ctx context.Context, p []byte, off int64) error {
	if !bytes.Equal(p, w.want[off:][:len(p)]) {
		w.torn.Add(1)
	}
	return w.memory.WriteAt(ctx, p, off)
}

// Huge pages let one request to the device span more pages than one to FUSE can.
func TestDirectIOFromMemoryOffAPageBoundary(t *testing.T) {
	memory := random(t, 16*mib)
	must(t, unix.Madvise(memory, unix.MADV_DONTNEED))
	must(t, unix.Madvise(memory, unix.MADV_HUGEPAGE))
	_, _ = rand.Read(memory)
	p, back := memory[2*mib+512:][:4*mib], memory[8*mib+1536:][:4*mib]
	watch := &tearWatch{memory: newMemory(8 * mib), want: append(make([]byte, mib), p...)}
	d, _ := open(t, watch)
	f := openDirect(t, d.Path())
	write(t, f, p, mib)
	_, err := f.ReadAt(back, mib)
	must(t, err)
	expect(t, f, back, mib)
	expect(t, f, p, mib)
	if n := watch.torn.Load(); n != 0 {
		t.Errorf("%d writes held a sector that was part old and part new", n)
	}
}

func concurrentFile(t *testing.T, b Backend) *file {
	f := newFile(AsEager(b), SectorBytes, "test", slog.New(slog.DiscardHandler))
	f.concurrent.Store(true)
	t.Cleanup(f.fail)
	return f
}

func expectStored(t *testing.T, f *file, want []byte) {
	t.Helper()
	got, cut := make([]byte, len(want)), SectorBytes+1536
	must(t, f.eachPart(got[:cut], 0, f.readPart))
	must(t, f.eachPart(got[cut:], int64(cut), f.readPart))
	if !bytes.Equal(got, want) {
		t.Error("what is stored differs from what was written")
	}
	if n := len(f.cuts.waiting); n != 0 {
		t.Errorf("%d parts are left waiting", n)
	}
}

func TestPartsThatComeTogetherAreStoredWholeWithoutAWait(t *testing.T) {
	for _, bounds := range [][]int{{0, 512, 4 * SectorBytes}, {0, SectorBytes - 512, 2*SectorBytes + 1024, 3*SectorBytes + 512, 4 * SectorBytes}} {
		synctest.Test(t, func(t *testing.T) {
			watch := &tearWatch{memory: newMemory(mib), want: random(t, 4*SectorBytes)}
			f, started := concurrentFile(t, watch), time.Now()
			var writes sync.WaitGroup
			errs := make([]error, len(bounds)-1)
			for i := range errs {
				writes.Go(func() { errs[i] = f.write(watch.want[bounds[i]:bounds[i+1]], int64(bounds[i])) })
			}
			writes.Wait()
			must(t, errors.Join(errs...))
			expectStored(t, f, watch.want)
			if torn, waited := watch.torn.Load(), time.Since(started); torn != 0 || waited != 0 {
				t.Errorf("cut at %v: %d torn writes, after a wait of %s", bounds, torn, waited)
			}
		})
	}
}

func TestOverlappingWritesWithTheSameCutDoNotWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		first, second := random(t, 2*SectorBytes), random(t, 2*SectorBytes)
		f, started := concurrentFile(t, newMemory(mib)), time.Now()
		errs := make(chan error, 4)
		for _, part := range [][2]int{{0, 512}, {512, 2 * SectorBytes}} {
			for _, p := range [][]byte{first, second} {
				go func() { errs <- f.write(p[part[0]:part[1]], int64(part[0])) }()
				synctest.Wait()
			}
		}
		must(t, errors.Join(<-errs, <-errs, <-errs, <-errs))
		expectStored(t, f, second)
		if waited := time.Since(started); waited != 0 {
			t.Errorf("waited %s", waited)
		}
	})
}

func TestPartsThatComeAloneKeepTheRestOfTheirSector(t *testing.T) {
	for _, concurrent := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			f, want, started := concurrentFile(t, newMemory(mib)), make([]byte, 4*SectorBytes), time.Now()
			f.concurrent.Store(concurrent)
			for _, cut := range []int{512, SectorBytes - 512, SectorBytes, 2*SectorBytes + 1024} {
				for _, part := range [][2]int{{cut, len(want)}, {0, cut}, {cut, cut + 512}} {
					p := want[part[0]:part[1]]
					_, _ = rand.Read(p)
					must(t, f.write(p, int64(part[0])))
					expectStored(t, f, want)
				}
			}
			if waited := time.Since(started); !concurrent && waited != 0 {
				t.Errorf("waited %s for parts that could not come", waited)
			}
		})
	}
}

func TestAPartFromTheMiddleOfASectorCompletesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, want := concurrentFile(t, newMemory(mib)), random(t, 2*SectorBytes)
		must(t, f.write(want, 0))
		_, _ = rand.Read(want[:1024])
		front := make(chan error)
		go func() { front <- f.write(want[:512], 0) }()
		synctest.Wait()
		must(t, errors.Join(f.write(want[512:1024], 512), <-front))
		expectStored(t, f, want)
	})
}

func TestAFailedWriteLeavesNoPartWaiting(t *testing.T) {
	m := newMemory(mib)
	f := concurrentFile(t, m)
	m.stalled.Store(true)
	f.fail()
	if err := f.write(random(t, 2*SectorBytes)[:SectorBytes+512], 0); err == nil || len(f.cuts.waiting) != 0 {
		t.Errorf("got %v with %d parts waiting, want an error and none", err, len(f.cuts.waiting))
	}
}

func TestAVainWaitHidesNoIOError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log bytes.Buffer
		m, cause := newMemory(mib), errors.New("too few shards")
		m.flushError.Store(&cause)
		f := concurrentFile(t, m)
		f.logger = slog.New(slog.NewTextHandler(&log, nil))
		must(t, f.write(make([]byte, 512), 0))
		f.Fsync(nil, nil)
		for _, want := range []string{"waited in vain", cause.Error()} {
			if !strings.Contains(log.String(), want) {
				t.Errorf("the log lacks %q:\n%s", want, &log)
			}
		}
	})
}
