package ledger

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"
	"strings"
	"testing"
)

// bench is a ledger whose volume makes nothing durable until it is told to.
type bench struct {
	*Ledger
	t                 *testing.T
	accepted, durable uint64
	lastID            uint64
}

func open(t *testing.T, region []byte) *bench {
	t.Helper()
	l, _, err := Open(region)
	if err != nil {
		t.Fatal(err)
	}
	return &bench{Ledger: l, t: t}
}

// replay returns the changes that it was given.
func (b *bench) replay() (changes []Request) {
	b.t.Helper()
	_, err := b.Replay(func() (uint64, uint64) { return b.accepted, b.durable }, func(r Request) error {
		changes = append(changes, r)
		return nil
	}, func(Request) {})
	if err != nil {
		b.t.Fatal(err)
	}
	return changes
}

// do runs a request to its end, and reports whether there was room for it.
func (b *bench) do(kind Kind, data []byte) bool {
	head, rest, ok := b.Room()
	if ok {
		b.lastID++
		Request{ID: b.lastID, Kind: kind, Length: pageBytes, Rest: data}.Put(head, rest)
		r, _ := b.Take()
		b.accepted++
		b.Finish(r.Slot, true, func() {})
	}
	return ok
}

func TestAFullLedgerHasRoomOnceItsChangesAreDurable(t *testing.T) {
	for name, data := range map[string][]byte{"slots": nil, "data area": make([]byte, small.GranuleBytes)} {
		b := open(t, newRegion(small))
		b.replay()
		fill := func() (taken int) {
			for b.do(Write, data) {
				taken++
			}
			return taken
		}
		first := fill()
		if want := map[string]int{"slots": small.Slots, "data area": small.Granules}[name]; first != want || b.Crowded() != (data == nil) {
			t.Errorf("%s: it took %d changes, want %d, and Crowded is %t", name, first, want, b.Crowded())
		}
		refusal := errors.New("too few shards")
		if err := b.Drain(func() error { return refusal }); !errors.Is(err, refusal) || fill() != 0 {
			t.Errorf("%s: a flush that failed gave %v, or made room", name, err)
		}
		if err := b.Drain(func() error { return nil }); err != nil || fill() != first {
			t.Errorf("%s: a flush gave %v, or did not free all", name, err)
		}
		b.durable = b.accepted
		if b.Settle(); fill() != first {
			t.Errorf("%s: the volume's progress did not free all", name)
		}
	}
}

func TestASteadyWriterStaysInTheResidentPartAndAllocatesNothing(t *testing.T) {
	g := Geometry{Slots: 1024, GranuleBytes: 8 * pageBytes, Granules: 64, ResidentGranules: 16}
	b, data := open(t, newRegion(g)), make([]byte, 3*pageBytes)
	b.replay()
	allocations := testing.AllocsPerRun(1, func() {
		for range 1000 {
			// The volume is always eight granules behind.
			b.durable = max(b.accepted, 21) - 21
			if !b.do(Write, data) || !b.do(Read, nil) {
				t.Fatal("the ledger is full")
			}
			b.accepted--
		}
	})
	if beyond := slices.ContainsFunc(b.area.granules[g.ResidentGranules:], func(g granule) bool { return g.mapped }); beyond || allocations > 0 {
		t.Errorf("%v allocations, and use beyond the resident part: %t", allocations, beyond)
	}
}

func TestTrimGivesBackOnlyWhatABurstHasLeft(t *testing.T) {
	b := open(t, newRegion(small))
	b.replay()
	for b.do(Write, make([]byte, small.GranuleBytes)) {
	}
	trim := func() (freed int) {
		for range restingTrims + 1 {
			b.Trim(func(offset, length int) {
				if freed += length; offset < small.ResidentBytes() {
					t.Errorf("the resident bytes at %d were given back", offset)
				}
			})
		}
		return freed
	}
	kept := trim()
	b.do(Flush, nil)
	b.durable = b.accepted
	b.Settle()
	if first, second := trim(), trim(); kept != 0 || first != small.Bytes()-small.ResidentBytes() || second != 0 {
		t.Errorf("it gave back %d bytes of a full ledger, and then %d and %d of an empty one", kept, first, second)
	}
}

func TestAFailedDeviceHoldsNothingBackAndIsNeverResumed(t *testing.T) {
	region := newRegion(small)
	first := open(t, region)
	first.replay()
	first.do(Write, make([]byte, pageBytes))

	b := open(t, region)
	head, rest, _ := b.Room()
	Request{ID: 2, Kind: Read}.Put(head, rest)
	if _, ready := b.Take(); ready {
		t.Fatal("a read may start before the replay")
	}
	ready := b.Fail()
	for _, r := range ready {
		b.Finish(r.Slot, false, func() {})
	}
	if err := checkEmpty(b.Ledger); err != nil || len(ready) != 2 {
		t.Errorf("%d requests were given out to be refused, and then: %v", len(ready), err)
	}
	if _, _, err := Open(region); !errors.Is(err, ErrFailed) {
		t.Errorf("a successor got %v", err)
	}
}

// These bytes are what a holder of layout 1 keeps, and every later build must read them.
func TestLayoutOne(t *testing.T) {
	const slot, data = 4096 + 3*128, 64 << 10
	region, order := make([]byte, data+2*8192), binary.NativeEndian
	copy(region, "CVLEDGER")
	copy(region[128:], "init")
	copy(region[data+4096:], "written")
	for at, value := range map[int]uint32{8: 1, 12: 4, 16: 8192, 20: 2, 24: 1, 48: 4, slot: 80 + 7, slot + 4: 16, slot + 88: 1} {
		order.PutUint32(region[at:], value)
	}
	for at, value := range map[int]uint64{32: 41, 40: 1 << 30, slot + 8: 99, slot + 48: 512, slot + 80: 42} {
		order.PutUint64(region[at:], value)
	}
	if header := (Geometry{4, 8192, 2, 1}).Header(); !bytes.HasPrefix(region, header) {
		t.Errorf("a new header is %x", header)
	}
	b := open(t, bytes.Clone(region))
	got := b.replay()
	if len(got) != 1 || got[0].ID != 99 || got[0].Offset != 512 || string(got[0].Rest) != "written" || b.Size() != 1<<30 || string(b.Init()) != "init" {
		t.Errorf("got the size %d, the greeting %q and the changes %+v", b.Size(), b.Init(), got)
	}

	for _, spoilt := range []struct {
		at    int
		value uint32
		want  string
	}{
		{0, 0, "not a ledger"}, {8, 2, "layout 2"}, {20, 3, "does not describe"}, {16, 0, "does not describe"},
		{slot + 88, 4, "points outside"}, {slot + 4, 15, "no change"}, {slot + 80, 43, "42 is missing"},
	} {
		region := bytes.Clone(region)
		order.PutUint32(region[spoilt.at:], spoilt.value)
		if _, _, err := Open(region); err == nil || !strings.Contains(err.Error(), spoilt.want) {
			t.Errorf("with %d at byte %d, got %v, want %q", spoilt.value, spoilt.at, err, spoilt.want)
		}
	}
}
