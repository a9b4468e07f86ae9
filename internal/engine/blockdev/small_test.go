package blockdev

import (
	"bytes"
	"context"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// slowReads leaves time for other writes between a merge's read and its write.
type slowReads struct {
	*memory
	err error
}

func (s slowReads) ReadAt(ctx context.Context, p []byte, off int64) error {
	err := s.memory.ReadAt(ctx, p, off)
	time.Sleep(time.Millisecond)
	return errors.Join(err, s.err)
}

func TestSmallSectorsOfOneBlockAreWrittenSideBySide(t *testing.T) {
	d, _ := openWith(t, slowReads{memory: newMemory(8 * mib)}, true)
	f := openDirect(t, d.Path())
	if size, err := unix.IoctlGetInt(int(f.Fd()), unix.BLKSSZGET); err != nil || size != smallSectorBytes || !d.loop.Direct {
		t.Fatalf("the sector size is %d, %v, and direct I/O is %t", size, err, d.loop.Direct)
	}
	// The longest is cut by the kernel, inside a block.
	want, off := random(t, 8*mib), 0
	var writers sync.WaitGroup
	for _, sectors := range []int{1, 1, 1, 2, 1, 1, 3, 1, 8, 1, 4, 8, 1, 17, 1, 67, 1, 6001, 1, 1} {
		p, at := want[off:][:sectors*smallSectorBytes], int64(off)
		off += len(p)
		writers.Go(func() {
			if _, err := f.WriteAt(p, at); err != nil {
				t.Error(err)
			}
		})
	}
	writers.Wait()
	clear(want[off:])
	expect(t, f, want, 0)
	for _, sectors := range []int{1, 9, 4099} {
		expect(t, f, want[3*smallSectorBytes:][:sectors*smallSectorBytes], 3*smallSectorBytes)
	}
}

func TestZeroingSmallSectorsSparesTheirNeighboursAndTakesNoRoom(t *testing.T) {
	m := newMemory(mib)
	d, _ := openWith(t, m, true)
	f, want := openDirect(t, d.Path()), random(t, 8*SectorBytes)
	write(t, f, want, 0)
	for _, r := range [][2]uint64{{512, 1024}, {SectorBytes + 512, 3 * SectorBytes}, {20*SectorBytes - 512, 1024}} {
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, f.Fd(), unix.BLKZEROOUT, uintptr(unsafe.Pointer(&r))); errno != 0 {
			t.Fatal(errno)
		}
		clear(want[min(int(r[0]), len(want)):min(int(r[0]+r[1]), len(want))])
	}
	if expect(t, f, want, 0); m.storedBytes() != 6*SectorBytes {
		t.Errorf("%d bytes are stored", m.storedBytes())
	}
}

func TestAMergeUndoesNoWriteOfItsWholeBlock(t *testing.T) {
	ctx, whole := context.WithoutCancel(t.Context()), bytes.Repeat([]byte{7}, SectorBytes)
	for name, tt := range map[string]struct {
		change func(*smallSectors) error
		want   byte
	}{
		"write":   {func(s *smallSectors) error { return s.WriteAt(ctx, whole, 0) }, 7},
		"discard": {func(s *smallSectors) error { return s.Discard(ctx, 0, SectorBytes) }, 0},
		"eager write": {func(s *smallSectors) error {
			done := make(chan error)
			s.BeginWrite(ctx, whole, 0, func(err error) { done <- err })
			return <-done
		}, 7},
	} {
		synctest.Test(t, func(t *testing.T) {
			m := newMemory(mib)
			must(t, m.WriteAt(t.Context(), bytes.Repeat([]byte{1}, SectorBytes), 0))
			s, merged := &smallSectors{Eager: AsEager(slowReads{memory: m})}, make(chan error)
			go func() { merged <- s.WriteAt(t.Context(), make([]byte, smallSectorBytes), 0) }()
			synctest.Wait()
			must(t, errors.Join(tt.change(s), <-merged))
			if got := m.sectors[0][smallSectorBytes]; got != tt.want || len(s.locks.locks) != 0 {
				t.Errorf("%s: the next sector has %d, want %d, and %d locks are left", name, got, tt.want, len(s.locks.locks))
			}
		})
	}
}

func TestOnlyAWholeBlockReplacesOneThatCannotBeRead(t *testing.T) {
	m, lost := newMemory(mib), errors.New("lost")
	s := &smallSectors{Eager: AsEager(slowReads{m, lost})}
	if err := s.WriteAt(t.Context(), make([]byte, smallSectorBytes), 0); !errors.Is(err, lost) || m.storedBytes() != 0 {
		t.Errorf("writing one sector gave %v, and stored %d bytes", err, m.storedBytes())
	}
	must(t, s.WriteAt(t.Context(), make([]byte, SectorBytes), 0))
}
