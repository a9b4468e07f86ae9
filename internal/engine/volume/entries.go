package volume

import (
	"slices"

	"github.com/codedvolume/codedvolume/internal/format"
)

// This file is the queue's side of the journal. Operations stay in their record whether or not an entry has
// them too. An entry is covered by the record that was open when it was made, and dies when that is synced.

const (
	// entryOps bounds the operations of an entry.
	entryOps = 1024
	// livePages bounds the pages of the live entries, and so each agent's journal. A full record of 4 KiB
	// flushes takes two fifths of it.
	livePages = format.MaxJournalPages * 5 / 16
)

// userOp is a user's operation, and where in a record its blocks are.
type userOp struct {
	format.Op
	record *record
	index  uint32
}

// opTail follows the users' latest operations.
type opTail struct {
	// count numbers them. The last entry has those up to journaled, and those up to durable are safe.
	count, journaled, durable uint64
	// synced is the last that a synced record has.
	synced uint64
	// pending lists those that no entry and no synced record has, and pendingBlocks counts their blocks.
	pending       []userOp
	pendingBlocks int
	// entry is the last that was made.
	entry []byte
	// plain is where an encrypted volume's blocks pass from their records' IVs to an entry's.
	plain []byte
	// pages counts those of the entries that queued records cover.
	pages int
}

func (t *opTail) add(op userOp) {
	t.count, t.pending = t.count+1, append(t.pending, op)
	if !op.Discard {
		t.pendingBlocks += int(op.Count)
	}
}

// forget drops what a record that is now synced has.
func (t *opTail) forget(r *record) {
	t.pages, t.synced = t.pages-r.entryPages, max(t.synced, r.lastOp)
	for len(t.pending) > 0 && t.pending[0].record == r {
		if op := t.pending[0]; !op.Discard {
			t.pendingBlocks -= int(op.Count)
		}
		t.pending[0], t.pending = userOp{}, t.pending[1:]
	}
}

// fitsEntry reports whether the pending operations are few enough for an entry with so much payload, and
// there is room for it.
func (q *queue) fitsEntry(payloadBytes int) bool {
	t := &q.tail
	return t.pendingBlocks*format.BlockBytes <= payloadBytes && len(t.pending) <= entryOps && t.pages < livePages && q.hasRoom(byJournal)
}

// makeEntry makes the pending operations into an entry.
func (q *queue) makeEntry(volume format.VolumeID, id, covered format.EntryID) {
	t := &q.tail
	ops, payload := make([]format.Op, 0, len(t.pending)), make([][]byte, 0, len(t.pending))
	t.plain = t.plain[:0]
	for _, op := range t.pending {
		if ops = format.AppendOp(ops, op.Op); !op.Discard {
			payload = append(payload, q.blocksOf(op))
		}
	}
	t.entry = format.EncodeEntry(volume, q.cipher, id, covered, ops, payload)
	q.cover(id, len(t.entry), byJournal)
}

// blocksOf returns what a user has written. It is valid until the next entry is made.
func (q *queue) blocksOf(op userOp) []byte {
	length := int(op.Count) * format.BlockBytes
	if q.cipher.IsZero() {
		return op.record.buffer.bytes[op.index*format.BlockBytes:][:length]
	}
	t, start := &q.tail, len(q.tail.plain)
	t.plain = slices.Grow(t.plain, length)[:start+length]
	q.decrypt(t.plain[start:], op.record, op.index)
	return t.plain[start:]
}

// cover notes that an entry has all operations so far. It opens a record if none is open, since only a
// record that says so lets the entry die.
func (q *queue) cover(id format.EntryID, entryBytes int, by author) {
	t, r, pages := &q.tail, q.open(by), format.EntryPages(entryBytes)
	clear(t.pending)
	t.pending, t.pendingBlocks, t.journaled = t.pending[:0], 0, t.count
	r.manifest.Covered, r.entryPages, t.pages, q.lastUsers = id, r.entryPages+pages, t.pages+pages, r
}

// replay queues the operations of an earlier engine's entry, which are durable already.
func (q *queue) replay(e format.Entry) {
	_ = e.EachOp(func(op format.Op, blocks []byte) error { // Nothing fails.
		if op.Discard {
			q.discard(q.open(byReplay), op.Start, op.Start+uint64(op.Count))
		}
		for start := op.Start; len(blocks) > 0; {
			taken := q.write(q.open(byReplay), byUser, start, blocks)
			start, blocks = start+uint64(taken/format.BlockBytes), blocks[taken:]
		}
		return nil
	})
	q.cover(e.ID, len(e.Raw), byReplay)
	q.tail.durable = q.tail.count
}
