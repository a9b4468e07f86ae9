package volume

import (
	"sync"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/engine/cleaner"
	"github.com/codedvolume/codedvolume/internal/engine/writeset"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

const (
	// queueBytes bounds the memory of records that are not yet synced, parity included.
	queueBytes = 25 << 20
	// In the overlay, a place's holder is a queued record and its index a block of that record's payload.
	// From discardIndex on, it stands for a discard in that record.
	discardIndex = blockmap.MaxIndex / 2
)

// buffer holds all shards of a record, the payload first.
type buffer struct{ bytes []byte }

// record is a record that the write set has not yet synced.
type record struct {
	holder   uint32
	buffer   *buffer
	payload  int
	manifest format.Manifest
	// stream encrypts the next bytes of the payload. It only goes forward, so no part of it is used twice.
	stream format.Keystream
	opened time.Time
	// entryPages counts the pages of the journal entries that it is the first to cover.
	entryPages int
	// lastOp is the number of its last user's operation, or zero.
	lastOp uint64
	// A sealed record takes no more. An urgent one is waited for.
	sealed, urgent bool
	// shards is set once the record is encoded.
	shards [][]byte
	// sends counts how often it was sent, the last time to span of segment.
	sends   int
	segment uint64
	span    format.Span
	// synced is closed when the record is durable there.
	synced chan struct{}
}

func (r *record) isSynced() bool { return r.buffer == nil }

// encode returns each shard of a sealed record, as it is to be stored. It leaves the payload alone, which
// reads may be copying, so it needs no lock.
func (r *record) encode(volume format.VolumeID, code *msrcode.Code, at writeset.Append) (_ []format.Record, err error) {
	if r.shards == nil {
		size := format.ShardBytes(code, r.payload)
		clear(r.buffer.bytes[r.payload : size*code.Params().K])
		if r.shards, err = format.EncodeStripe(code, r.buffer.bytes, size); err != nil {
			return nil, err
		}
	}
	return format.Records(volume, at.Segment, at.Offset, at.Synced, r.manifest, r.shards), nil
}

// author says on whose behalf a record is filled. The cleaner and the journal may have one more than users,
// so that they go on while those wait. What an attach replays is bounded by the journal.
type author int

const (
	byUser author = iota
	byCleaner
	byJournal
	byReplay
)

// queue holds the records that are not yet synced, in the log's order. Only the last can be unsealed.
// It is not safe for concurrent use.
type queue struct {
	code        *msrcode.Code
	cipher      format.Cipher
	recordBytes int
	// limit bounds the records that users' writes may fill.
	limit   int
	buffers sync.Pool

	records []*record
	// sent counts the records, from the first, that are on their way.
	sent       int
	nextHolder uint32
	// overlay maps each block that a queued record writes or discards to the last that does.
	overlay blockmap.Map
	// lastUsers is the newest record that has a user's write or discard or covers an entry, until it is
	// synced. lastWrite is when the last write or discard came.
	lastUsers *record
	lastWrite time.Time
	// lastMoved is the first record that the cleaner's last batch went to, or nil.
	lastMoved *record
	tail      opTail
}

func newQueue(code *msrcode.Code, cipher format.Cipher, recordBytes int) *queue {
	q := &queue{code: code, cipher: cipher, recordBytes: recordBytes, lastWrite: time.Now()}
	size := q.bufferBytes(recordBytes)
	q.limit = min(max(queueBytes/size, 2), 8)
	q.buffers.New = func() any { return &buffer{bytes: make([]byte, size)} }
	return q
}

// bufferBytes returns the room for all shards of any payload up to a length.
func (q *queue) bufferBytes(payloadBytes int) int {
	// A payload just short of that may be padded to more.
	largest := format.ShardBytes(q.code, payloadBytes)
	return (largest + largest/64 + q.code.SubChunks()) * (q.code.Params().K + q.code.Params().R)
}

func (q *queue) empty() bool { return len(q.records) == 0 }

func (q *queue) unsealed() *record {
	if last := len(q.records) - 1; last >= 0 && !q.records[last].sealed {
		return q.records[last]
	}
	return nil
}

func (q *queue) hasRoom(by author) bool {
	return q.unsealed() != nil || len(q.records) < q.limit || len(q.records) == q.limit && by != byUser || by == byReplay
}

// open returns the record that takes the next write, or nil if the queue is full.
func (q *queue) open(by author) *record {
	if r := q.unsealed(); r != nil || !q.hasRoom(by) {
		return r
	}
	b, _ := q.buffers.Get().(*buffer)
	r := &record{holder: q.nextHolder, buffer: b, opened: time.Now(), synced: make(chan struct{})}
	q.records, q.nextHolder = append(q.records, r), (q.nextHolder+1)%blockmap.MaxHolders
	return r
}

// write adds as much of p as fits to the open record, and returns how much that is.
func (q *queue) write(r *record, by author, start uint64, p []byte) int {
	if r.payload == 0 {
		r.manifest.IV, r.stream = q.cipher.Begin()
	}
	taken := r.stream.Copy(r.buffer.bytes[r.payload:q.recordBytes], p)
	index := uint32(r.payload / format.BlockBytes)
	r.payload += taken
	q.add(r, by, format.Op{Start: start, Count: uint32(taken / format.BlockBytes)}, index)
	return taken
}

// discard adds the discard of blocks of one chunk to the open record.
func (q *queue) discard(r *record, from, to uint64) {
	q.add(r, byUser, format.Op{Start: from, Count: uint32(to - from), Discard: true}, discardIndex)
}

func (q *queue) add(r *record, by author, op format.Op, index uint32) {
	q.overlay.Set(blockmap.Extent{Start: op.Start, Count: op.Count, Place: blockmap.Place{Holder: r.holder, Index: index}}, nil)
	r.manifest.Ops = format.AppendOp(r.manifest.Ops, op)
	r.sealed = r.payload == q.recordBytes || len(r.manifest.Ops) == format.MaxOps
	if by == byUser {
		q.lastUsers, q.lastWrite = r, time.Now()
		q.tail.add(userOp{op, r, index})
		r.lastOp = q.tail.count
	}
}

// addSealed queues a record that shares nothing with another, and returns it to be filled, or nil if the queue is full.
func (q *queue) addSealed() *record {
	if last := len(q.records) - 1; last >= 0 {
		q.records[last].sealed = true
	}
	r := q.open(byCleaner)
	if r != nil {
		r.sealed = true
	}
	return r
}

// addLoss queues a record that marks blocks as lost once it is synced, and returns it, or nil if the queue is full.
func (q *queue) addLoss(runs []format.Run) *record {
	r := q.addSealed()
	if r != nil {
		r.manifest.Lost = runs
	}
	return r
}

// addPart queues a part as a record of its own, and returns that, or nil if the queue is full.
func (q *queue) addPart(part cleaner.Part) *record {
	r := q.addSealed()
	if r == nil {
		return nil
	}
	// Only a record that a test has made small can be shorter than one entry.
	if len(part.Payload) > q.recordBytes {
		r.buffer.bytes = make([]byte, q.bufferBytes(len(part.Payload)))
	}
	r.payload = copy(r.buffer.bytes, part.Payload)
	r.manifest.CheckpointBytes, r.manifest.Outline, r.manifest.Pages = uint32(r.payload), part.Outline, part.Pages
	return r
}

// copyOut fills p with the blocks of an extent of the overlay.
func (q *queue) copyOut(e blockmap.Extent, p []byte) {
	if e.Index >= discardIndex {
		clear(p)
		return
	}
	q.decrypt(p, q.records[(e.Holder-q.records[0].holder)%blockmap.MaxHolders], e.Index)
}

// decrypt fills p with a record's blocks as they were written, from the one with an index on.
func (q *queue) decrypt(p []byte, r *record, index uint32) {
	q.cipher.At(r.manifest.IV, index*format.BlockBytes).Copy(p, r.buffer.bytes[index*format.BlockBytes:])
}

// unsent returns the first record that is not on its way, or nil, and what the write set needs to know of it.
func (q *queue) unsent() (*record, writeset.Unsent) {
	if q.sent == len(q.records) {
		return nil, writeset.Unsent{}
	}
	r := q.records[q.sent]
	return r, writeset.Unsent{Exists: true, Sealed: r.sealed, Urgent: r.urgent, Opened: r.opened, PayloadBytes: r.payload}
}

// markSent notes that the first unsent record is on its way to a span of a segment.
func (q *queue) markSent(segment uint64, span format.Span) {
	r := q.records[q.sent]
	q.sent, r.sends, r.segment, r.span = q.sent+1, r.sends+1, segment, span
}

// recall counts every record as not sent.
func (q *queue) recall() { q.sent = 0 }

// pop removes the first record, which is now durable and in the index.
func (q *queue) pop() {
	r := q.records[0]
	q.uncover(r)
	q.tail.forget(r)
	q.records[0], q.records, q.sent = nil, q.records[1:], q.sent-1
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

// uncover takes from the overlay the blocks for which a record is still the latest.
func (q *queue) uncover(r *record) {
	if len(q.records) == 1 {
		q.overlay = blockmap.Map{}
		return
	}
	var own []blockmap.Extent
	for _, op := range r.manifest.Ops {
		q.overlay.Each(op.Start, op.Start+uint64(op.Count), func(e blockmap.Extent) {
			if e.Holder == r.holder {
				own = append(own, e)
			}
		})
		for _, e := range own {
			q.overlay.Delete(e.Start, e.End(), nil)
		}
		own = own[:0]
	}
}
