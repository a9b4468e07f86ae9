package volume

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/buffers"
)

const (
	// decodedRecords bounds the records that are kept until all of them is read. It covers a reader with
	// 8 MiB under way, of a volume that was written in as little order.
	decodedRecords = 6
	// A piece is large if a full record holds at most piecesPerRecord like it.
	piecesPerRecord = 32
)

// decoded serves a sequential reader from whole records while a data shard is missing. Piece by piece,
// the other data shards would travel twice: once for themselves, and once to decode the missing one.
// A record never changes, so nothing here can be stale.
type decoded struct {
	mu sync.Mutex
	// lastOffset is where in the volume the last read began.
	lastOffset int64
	records    []*decodedRecord
	// wasted grows with each record of which under half was read, and shrinks with what is read piece by
	// piece. No record is begun while it is positive: the volume's neighbouring blocks then seldom share one.
	wasted int
}

type decodedRecord struct {
	whole piece
	// ready is closed when whole.into is filled or err is set.
	ready chan struct{}
	err   error
	// These are guarded by decoded.mu. users counts the readers, and the list of records.
	users, bytesRead int
}

// follows notes a read, and reports whether it lies near the one before.
func (d *decoded) follows(offset, near int64) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	distance := offset - d.lastOffset
	d.lastOffset = offset
	return max(distance, -distance) <= near
}

// serve fills the large pieces, and returns the others and any that it failed to fill.
func (d *decoded) serve(ctx context.Context, r *logReader, pieces []piece, recordBytes int, patience time.Duration) []piece {
	return slices.DeleteFunc(pieces, func(p piece) bool {
		return len(p.into)*piecesPerRecord >= recordBytes && d.fill(ctx, r, p, patience)
	})
}

func (d *decoded) fill(ctx context.Context, r *logReader, p piece, patience time.Duration) bool {
	record, fresh := d.acquire(p, r.info.Code.K)
	if record == nil {
		return false
	}
	defer d.release(record)
	if fresh {
		if record.err = r.read(ctx, []piece{record.whole}, patience); record.err != nil {
			d.forget(record)
		}
		close(record.ready)
	}
	select {
	case <-record.ready:
	case <-ctx.Done():
		return false
	}
	if record.err == nil {
		copy(p.into, record.whole.into[p.from:])
	}
	return record.err == nil
}

// acquire returns a piece's record, or nil if that is not worth decoding. The caller must read a fresh one.
func (d *decoded) acquire(p piece, k int) (record *decodedRecord, fresh bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	i := slices.IndexFunc(d.records, func(r *decodedRecord) bool { return r.whole.segment == p.segment && r.whole.span == p.span })
	if fresh = i < 0; fresh {
		if d.wasted > 0 {
			d.wasted -= len(p.into) / 2
			return nil, false
		}
		if len(d.records) == decodedRecords {
			d.wasted += max(0, len(d.records[0].whole.into)-2*d.records[0].bytesRead)
			d.remove(0)
		}
		i = len(d.records)
		d.records = append(d.records, &decodedRecord{
			whole: piece{p.segment, p.span, 0, buffers.Get(k * int(p.span.ShardBytes))}, ready: make(chan struct{}), users: 1,
		})
	}
	record = d.records[i]
	record.users++
	if record.bytesRead += len(p.into); record.bytesRead >= len(record.whole.into) {
		d.remove(i)
	}
	return record, fresh
}

func (d *decoded) release(record *decodedRecord) {
	d.mu.Lock()
	defer d.mu.Unlock()
	record.drop()
}

func (d *decoded) forget(record *decodedRecord) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if i := slices.Index(d.records, record); i >= 0 {
		d.remove(i)
	}
}

// reset frees the records.
func (d *decoded) reset() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for d.wasted = 0; len(d.records) > 0; {
		d.remove(0)
	}
}

func (d *decoded) remove(i int) {
	d.records[i].drop()
	d.records = slices.Delete(d.records, i, i+1)
}

func (record *decodedRecord) drop() {
	if record.users--; record.users == 0 {
		buffers.Put(record.whole.into)
	}
}

// readPieces fills the pieces of a read that starts at an offset of the volume.
func (v *Volume) readPieces(ctx context.Context, pieces []piece, offset int64, patience time.Duration) error {
	dataShards := format.ShardSet(1<<v.info.Code.K - 1)
	if v.reader.suspects()&dataShards == 0 {
		v.decoded.reset()
	} else if v.decoded.follows(offset, decodedRecords*int64(v.tuning.RecordBytes)) {
		pieces = v.decoded.serve(ctx, v.reader, pieces, v.tuning.RecordBytes, patience)
	}
	return v.reader.read(ctx, pieces, patience)
}
