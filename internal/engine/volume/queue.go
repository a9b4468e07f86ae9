package volume

import (
	"sync"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/format"
)

// In the overlay, a place's holder is a queued record and its index a block of that record's payload.
// From discardIndex on, it stands for a discard in that record.
const discardIndex = blockmap.MaxIndex / 2

// buffer holds all shards of a record, the payload first.
type buffer struct{ bytes []byte }

// record is a record that the write set has not yet synced.
type record struct {
	holder   uint32
	buffer   *buffer
	payload  int
	manifest format.Manifest
	opened   time.Time
	// A sealed record takes no more. An urgent one is waited for.
	sealed, urgent bool
	// shards is set once the record is encoded.
	shards [][]byte
	sends  int

	// ticket is not zero while the record is on its way to span of the open segment.
	ticket  uint64
	segment uint64
	span    format.Span
	// synced is closed when the record is durable at segment and span.
	synced chan struct{}
}

// queue holds the records that are not yet synced, in the log's order. Only the last can be unsealed.
type queue struct {
	records    []*record
	nextHolder uint32
	// limit bounds the records that users' writes may fill. The engine's own may have one more.
	limit       int
	recordBytes int
	buffers     sync.Pool
	// lastUsers is the newest record that has a user's write or discard, until it is synced.
	lastUsers *record
}

func (q *queue) init(recordBytes, bufferBytes int) {
	q.recordBytes, q.limit = recordBytes, min(max(queueBytes/bufferBytes, 2), 8)
	q.buffers.New = func() any { return &buffer{bytes: make([]byte, bufferBytes)} }
}

// open returns the record that takes the next write, or nil if that would make more than limit.
func (q *queue) open(limit int) *record {
	if last := len(q.records) - 1; last >= 0 && !q.records[last].sealed {
		return q.records[last]
	}
	if len(q.records) >= limit {
		return nil
	}
	b, _ := q.buffers.Get().(*buffer)
	r := &record{holder: q.nextHolder, buffer: b, opened: time.Now(), synced: make(chan struct{})}
	q.records, q.nextHolder = append(q.records, r), (q.nextHolder+1)%blockmap.MaxHolders
	return r
}

// sealLast ends the record that is taking writes, if there is one.
func (q *queue) sealLast() {
	if last := len(q.records) - 1; last >= 0 {
		q.records[last].sealed = true
	}
}

// add lists an operation in a record, whose payload already has any blocks that it writes.
func (q *queue) add(r *record, op format.Op) {
	r.manifest.Ops = appendOp(r.manifest.Ops, op)
	r.sealed = r.payload == q.recordBytes || len(r.manifest.Ops) == format.MaxOps
}

// appendOp joins a write to the last operation if that is the write just before it.
func appendOp(ops []format.Op, op format.Op) []format.Op {
	if last := len(ops) - 1; last >= 0 && !op.Discard && !ops[last].Discard && ops[last].Start+uint64(ops[last].Count) == op.Start {
		ops[last].Count += op.Count
		return ops
	}
	return append(ops, op)
}

// copyOut fills p with the blocks of an extent of the overlay.
func (q *queue) copyOut(e blockmap.Extent, p []byte) {
	if e.Index >= discardIndex {
		clear(p)
		return
	}
	r := q.records[(e.Holder-q.records[0].holder)%blockmap.MaxHolders]
	copy(p, r.buffer.bytes[e.Index*format.BlockBytes:])
}

// pop removes the first record, which is now durable.
func (q *queue) pop() {
	r := q.records[0]
	q.records[0], q.records = nil, q.records[1:]
	if q.lastUsers == r {
		q.lastUsers = nil
	}
	// Streams borrow a record's shards. One that was given up may still be reading them.
	if r.sends == 1 {
		q.buffers.Put(r.buffer)
	}
	r.buffer, r.shards = nil, nil
	close(r.synced)
}

// unsent returns the first record that is not on its way, or nil, and how many are.
func (q *queue) unsent() (r *record, inFlight int) {
	for i, r := range q.records {
		if r.ticket == 0 {
			return r, i
		}
	}
	return nil, len(q.records)
}
