package ledger

import "encoding/binary"

// HeadBytes is all of a FUSE read, and all of a write but its data.
const HeadBytes = 80

// These are places in a request, and operations, of <linux/fuse.h>.
const (
	atOpcode = 4
	atID     = 8
	atOffset = 48
	atLength = 56

	opRead      = 15
	opWrite     = 16
	opFsync     = 20
	opInit      = 26
	opFallocate = 43
)

// Kind is what a request asks for.
type Kind uint8

// A Write or a Discard is a change. Other requests do not reach the volume, and may be run any number of times.
const (
	Other Kind = iota
	Read
	Write
	Discard
	Flush
)

func (k Kind) changes() bool { return k == Write || k == Discard }

// Slot is where a request is kept.
type Slot int32

// Request is one of the kernel's requests.
type Request struct {
	Slot Slot
	Kind Kind
	// ID is what the answer repeats. The kernel never uses one twice, and ignores a second answer.
	ID uint64
	// Offset and Length are the bytes of a read or a change.
	Offset, Length int64
	// Head and Rest are the request as it came, and Rest is a write's data. They are valid until it is finished.
	Head, Rest []byte
}

// Put stores a request's Kind, ID, Offset, Length and Rest in what [Ledger.Room] has returned, as the kernel does.
func (r Request) Put(head, rest []byte) {
	clear(head)
	binary.NativeEndian.PutUint32(head, uint32(HeadBytes+copy(rest, r.Rest)))
	binary.NativeEndian.PutUint32(head[atOpcode:], [...]uint32{Read: opRead, Write: opWrite, Discard: opFallocate, Flush: opFsync}[r.Kind])
	binary.NativeEndian.PutUint64(head[atID:], r.ID)
	binary.NativeEndian.PutUint64(head[atOffset:], uint64(r.Offset))
	if r.Kind == Discard {
		binary.NativeEndian.PutUint64(head[atLength:], uint64(r.Length))
	} else {
		binary.NativeEndian.PutUint32(head[atLength:], uint32(r.Length))
	}
}

// extent returns where in the data area a slot's request goes on, and for how long.
func (r *region) extent(s Slot) (start, length int) {
	return int(r.load32(slotAt(s)+atPage)) * pageBytes, max(int(r.load32(slotAt(s)))-HeadBytes, 0)
}

// request reads a slot that is in use.
func (r *region) request(s Slot) Request {
	at := slotAt(s)
	start, length := r.extent(s)
	q := Request{
		Slot: s, ID: r.load64(at + atID),
		Head: r.bytes[at:][:min(r.load32(at), HeadBytes)], Rest: r.bytes[r.granuleAt(0)+start:][:length:length],
	}
	switch r.load32(at + atOpcode) {
	case opRead:
		q.Kind, q.Offset, q.Length = Read, int64(r.load64(at+atOffset)), int64(r.load32(at+atLength))
	case opWrite:
		q.Kind, q.Offset, q.Length = Write, int64(r.load64(at+atOffset)), int64(length)
	case opFallocate:
		q.Kind, q.Offset, q.Length = Discard, int64(r.load64(at+atOffset)), int64(r.load64(at+atLength))
	case opFsync:
		q.Kind = Flush
	}
	return q
}
