package ledger

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync/atomic"
	"unsafe"
)

// Layout is the version of a region's bytes. A holder outlives many engines, so every later release must read this one.
const Layout = 1

// A region is a header, the slots, and the data area. Numbers are in the machine's byte order.
const (
	magic = "CVLEDGER"

	atLayout           = 8
	atSlots            = 12
	atGranuleBytes     = 16
	atGranules         = 20
	atResidentGranules = 24
	atFailed           = 28
	atDurable          = 32
	atSize             = 40
	atInitBytes        = 48
	atInit             = 128
	headerBytes        = 4096

	// A slot starts with a request's head, and is in use if the length there is not zero.
	slotBytes = 128
	// atNumber is zero until a change has been applied.
	atNumber = HeadBytes
	// atPage is where in the data area the rest of the request is.
	atPage = atNumber + 8

	pageBytes = 4096
	// dataAlignment is the largest page that a kernel may have.
	dataAlignment = 64 << 10
)

// Geometry gives the sizes of a region's parts.
type Geometry struct {
	// Slots bounds the requests that are unanswered or not yet durable.
	Slots int
	// GranuleBytes is the unit in which the data area is freed. It is whole pages, and holds the longest write.
	GranuleBytes int
	Granules     int
	// ResidentGranules counts those, from the first, that never give their memory back.
	ResidentGranules int
}

// Bytes is the length of a region.
func (g Geometry) Bytes() int { return g.granuleAt(g.Granules) }

// ResidentBytes is the length of the part of a region that never gives its memory back.
func (g Geometry) ResidentBytes() int { return g.granuleAt(g.ResidentGranules) }

func (g Geometry) granuleAt(granule int) int {
	return roundUp(headerBytes+g.Slots*slotBytes, dataAlignment) + granule*g.GranuleBytes
}

// Header returns the first bytes of a new region. The others are zeros.
func (g Geometry) Header() []byte {
	header := []byte(magic)
	for _, field := range []int{Layout, g.Slots, g.GranuleBytes, g.Granules, g.ResidentGranules} {
		header = binary.NativeEndian.AppendUint32(header, uint32(field))
	}
	return header
}

func roundUp(n, unit int) int { return (n + unit - 1) / unit * unit }

// region is the shared memory. A process may die between any two stores, so they are atomic, which keeps their order.
type region struct {
	Geometry
	bytes []byte
	// afterStore, unless nil, lets a test look at each state that a crash could leave.
	afterStore func()
}

func readRegion(bytes []byte) (region, error) {
	if len(bytes) < headerBytes || string(bytes[:len(magic)]) != magic {
		return region{}, errors.New("the holder's region is not a ledger")
	}
	r := region{bytes: bytes}
	if layout := r.load32(atLayout); layout != Layout {
		return region{}, fmt.Errorf("the holder's ledger has layout %d, and this build knows only %d: use the holder's release", layout, Layout)
	}
	r.Geometry = Geometry{int(r.load32(atSlots)), int(r.load32(atGranuleBytes)), int(r.load32(atGranules)), int(r.load32(atResidentGranules))}
	if r.Slots == 0 || r.GranuleBytes == 0 || r.GranuleBytes%pageBytes != 0 || r.Granules < 2 || r.Granules > len(bytes)/r.GranuleBytes ||
		r.Bytes() > len(bytes) || r.load32(atInitBytes) > headerBytes-atInit {
		return region{}, fmt.Errorf("%w: its header does not describe its %d bytes", ErrDamaged, len(bytes))
	}
	return r, nil
}

func slotAt(s Slot) int { return headerBytes + int(s)*slotBytes }

func (r *region) load32(at int) uint32 {
	return atomic.LoadUint32((*uint32)(unsafe.Pointer(&r.bytes[at])))
}

func (r *region) load64(at int) uint64 {
	return atomic.LoadUint64((*uint64)(unsafe.Pointer(&r.bytes[at])))
}

func (r *region) store32(at int, value uint32) {
	atomic.StoreUint32((*uint32)(unsafe.Pointer(&r.bytes[at])), value)
	if r.afterStore != nil {
		r.afterStore()
	}
}

func (r *region) store64(at int, value uint64) {
	atomic.StoreUint64((*uint64)(unsafe.Pointer(&r.bytes[at])), value)
	if r.afterStore != nil {
		r.afterStore()
	}
}

// touch maps the pages of a range for writing, and changes no byte. If the kernel has to do that while it copies a
// request, and the process is killed meanwhile, it ends the request with EIO.
func (r *region) touch(from, to int) {
	for at := from; at < to; at += pageBytes {
		atomic.AddUint32((*uint32)(unsafe.Pointer(&r.bytes[at])), 0)
	}
}
