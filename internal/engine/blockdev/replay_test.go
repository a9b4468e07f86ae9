package blockdev

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/codedvolume/codedvolume/internal/engine/ledger"
)

// hoarding is a backend that makes nothing durable unless it is flushed.
type hoarding struct{ fleeting }

func (hoarding) Progress() (accepted, durable uint64) { return 1, 0 }

func createHoarding(t *testing.T, m *memory) (*Device, *Anchor) {
	t.Helper()
	anchor := NewAnchor(slog.Default())
	d, err := Create(t.Context(), anchor, hoarding{fleeting{AsEager(m)}}, Config{Tag: "test-" + rand.Text()})
	must(t, err)
	t.Cleanup(func() { must(t, d.Close(context.WithoutCancel(t.Context()))) })
	return d, anchor
}

func TestALedgerThatFillsIsFlushed(t *testing.T) {
	t.Parallel()
	m := newMemory(mib)
	d, _ := createHoarding(t, m)
	f, p := openDirect(t, d.Path()), random(t, SectorBytes)
	m.flushes.Store(0) // The loop driver may flush as it attaches.
	for range geometry.Slots + 1 {
		write(t, f, p, 0)
	}
	if n := m.flushes.Load(); n != 1 {
		t.Errorf("writes that fill every slot once caused %d flushes", n)
	}
	for range geometry.Slots * 7 / 8 {
		must(t, unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, SectorBytes, SectorBytes))
	}
	if n := m.flushes.Load(); n != 2 {
		t.Errorf("discards that crowd the slots brought the flushes to %d", n)
	}
	expect(t, f, p, 0)
}

func TestTheMemoryOfABurstIsGivenBack(t *testing.T) {
	t.Parallel()
	d, anchor := createHoarding(t, newMemory(mib))
	f, p := openDirect(t, d.Path()), random(t, mib)
	beyond := func() int {
		var stat unix.Stat_t
		must(t, unix.Fstat(anchor.conn.Region, &stat))
		return int(stat.Blocks)*512 - geometry.ResidentBytes()
	}
	if beyond() < 0 {
		t.Errorf("%d resident bytes were not set aside", -beyond())
	}
	for range 64 {
		write(t, f, p, 0)
	}
	if beyond() < 32*mib {
		t.Fatalf("the burst took only %d bytes more", beyond())
	}
	must(t, f.Sync())
	eventually(t, "the memory to be given back", func() bool { return beyond() <= 4*mib })
	write(t, f, p, 0)
	expect(t, f, p, 0)
}

func TestAReplayGoesPastALostBlockAndNoOtherError(t *testing.T) {
	lost, data := errors.New("lost"), random(t, 3*SectorBytes)
	change := ledger.Request{Kind: ledger.Write, Offset: 512, Length: int64(len(data)), Rest: data}
	for _, cause := range []error{lost, errors.New("fenced")} {
		m := newMemory(mib)
		f := newFile(withSectors(slowReads{m, cause}, smallSectorBytes), smallSectorBytes, "test", slog.New(slog.DiscardHandler))
		err := f.repeat(change, lost)
		if f.fail(); !errors.Is(cause, lost) {
			if !errors.Is(err, cause) {
				t.Errorf("a read that failed with %q gave %v", cause, err)
			}
			continue
		}
		whole := make([]byte, 2*SectorBytes)
		must(t, errors.Join(err, m.ReadAt(t.Context(), whole, SectorBytes)))
		if m.storedBytes() != len(whole) || !bytes.Equal(whole, data[SectorBytes-512:][:len(whole)]) {
			t.Errorf("%d bytes are stored, want the write's two whole blocks", m.storedBytes())
		}
	}
}

func TestAReplayMergesThePartsOfACutSector(t *testing.T) {
	const cut = SectorBytes + 1536
	want := random(t, 3*SectorBytes)
	f := concurrentFile(t, newMemory(mib))
	f.concurrent.Store(false)
	must(t, f.repeat(ledger.Request{Kind: ledger.Write, Offset: cut, Length: 3*SectorBytes - cut, Rest: want[cut:]}, nil))
	must(t, f.repeat(ledger.Request{Kind: ledger.Write, Length: cut, Rest: want[:cut]}, nil))
	expectStored(t, f, want)
}
