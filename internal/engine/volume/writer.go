package volume

import (
	"errors"
	"fmt"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// writer is the one goroutine that sends records and roots. It holds mu, except while it sleeps or encodes.
type writer struct {
	*Volume
	timer *time.Timer
	// alarm is the earliest time at which there is something to do, or zero.
	alarm time.Time
}

func (v *Volume) writeLog() {
	defer close(v.writerDone)
	w := writer{Volume: v, timer: time.NewTimer(time.Hour)}
	defer w.timer.Stop()
	v.mu.Lock()
	defer v.mu.Unlock()
	for v.Err() == nil && !v.roots.closed {
		if !w.step(time.Now()) {
			w.sleep()
		}
	}
}

// step does the next thing, and reports false if there is none.
func (w *writer) step(now time.Time) bool {
	w.expire(now)
	next, inFlight := w.queue.unsent()
	if w.broken() {
		return w.writeRoot(now)
	}
	if w.closing || w.wantsRoot(now) || next != nil && next.sealed && !w.fits(next) {
		return inFlight == 0 && w.writeRoot(now)
	}
	switch {
	case next == nil:
		return false
	case next.sealed:
		w.send(next)
		return true
	default:
		// Flushes that come while one is under way share the next record.
		next.sealed = next.urgent && inFlight == 0 || w.due(now, next.opened.Add(writebackDelay))
		return next.sealed
	}
}

// due reports whether a time has come, and otherwise sets the alarm for it.
func (w *writer) due(now, at time.Time) bool {
	if !now.Before(at) {
		return true
	}
	if w.alarm.IsZero() || at.Before(w.alarm) {
		w.alarm = at
	}
	return false
}

func (w *writer) sleep() {
	var alarm <-chan time.Time
	if !w.alarm.IsZero() {
		w.timer.Reset(time.Until(w.alarm))
		alarm, w.alarm = w.timer.C, time.Time{}
	}
	w.mu.Unlock()
	defer w.mu.Lock()
	select {
	case <-w.wakeWriter:
	case <-alarm:
	case <-w.life.Done():
	}
}

// expire ends the sessions that are late, if enough others are not.
func (w *writer) expire(now time.Time) {
	var late []*session
	sessions := w.sessions()
	for _, s := range sessions {
		if s.owes() && w.due(now, s.since.Add(memberTimeout)) {
			late = append(late, s)
		}
	}
	spare := len(sessions)-len(late) >= w.info.MinWriteShards
	for _, s := range late {
		if spare || w.due(now, s.since.Add(streamTimeout)) {
			w.endSession(s, errLate)
		}
	}
}

var errLate = errors.New("it did not answer in time")

// stallReason says what holds up a write set that is large enough, if anything does.
func (v *Volume) stallReason() string {
	for _, s := range v.roots.writeSet {
		if !s.dead && s.owes() && time.Since(s.since) >= memberTimeout {
			return fmt.Sprintf("writes wait: shard %d has not synced since %s", s.shard, s.since.UTC().Format(time.RFC3339))
		}
	}
	if space, shard := v.space(); space >= agentpb.Space_SPACE_LOW {
		return fmt.Sprintf("writes to new blocks wait: the disk of shard %d is full, so free space on it, delete snapshots or discard blocks", shard)
	}
	return ""
}

// segmentBytes returns the payload of a full segment. It grows with the volume, to keep roots short.
func (v *Volume) segmentBytes() int64 {
	return min(max(v.tuning.SegmentBytes, v.index.liveBlocks*format.BlockBytes/128), format.MaxSegmentBlocks*format.BlockBytes)
}

// fits reports whether the open segment can take a record.
func (w *writer) fits(r *record) bool {
	sent := &w.roots.sent
	return sent.records == 0 || sent.records < format.MaxSegmentRecords && sent.end < format.MaxSegmentBytes/2 &&
		sent.payload+int64(r.payload) <= w.segmentBytes()
}

// send appends a record to the open segment, and asks for it to be synced.
func (w *writer) send(r *record) {
	open, offset := w.roots.open, w.roots.sent.end
	acked := open.Length
	w.mu.Unlock()
	shards, err := w.encode(r, open.ID, offset, acked)
	w.mu.Lock()
	if err != nil {
		w.end(err)
		return
	}
	w.ticket++
	r.sends++
	r.ticket, r.segment, r.span = w.ticket, open.ID.Number, shards[0].Span
	w.roots.sent = progress{r.span.End(), w.roots.sent.records + 1, w.roots.sent.payload + int64(r.payload)}
	for _, s := range w.roots.writeSet {
		request := peer.AppendRequest(open.ID, shards[s.shard])
		request.Ticket, request.SyncThrough = r.ticket, r.span.End()
		w.post(s, request)
	}
}

// encode returns each shard of a sealed record, as it is to be stored at an offset. It leaves the
// payload alone, which reads may be copying.
func (w *writer) encode(r *record, id format.SegmentID, offset, acked uint32) ([]format.Record, error) {
	size := shardBytes(w.reader.code, r.payload)
	if r.shards == nil {
		clear(r.buffer.bytes[r.payload : size*w.info.Code.K])
		var err error
		if r.shards, err = w.reader.encode(r.buffer.bytes, size); err != nil {
			return nil, err
		}
	}
	seed := format.RecordSeed(w.info.ID, id, offset)
	sums := make([][]byte, len(r.shards))
	for shard, data := range r.shards {
		sums[shard] = seed.Checksums(shard, data)
	}
	header := format.EncodeHeader(seed, offset, uint32(size), acked, sums, format.EncodeManifest(r.manifest))
	stored := make([]format.Record, len(r.shards))
	for shard, data := range r.shards {
		stored[shard] = format.Record{Header: header, Checksums: sums[shard], Data: data}
	}
	return stored, nil
}

// encode cuts a buffer that starts with a padded payload into shards of a size, and fills in the parity.
func (r *logReader) encode(buffer []byte, size int) ([][]byte, error) {
	shards := make([][]byte, r.info.Shards())
	for shard := range shards {
		shards[shard] = buffer[shard*size:][:size:size]
	}
	if size == 0 {
		return shards, nil
	}
	return shards, r.code.Encode(shards)
}

// advance moves the records that every member has synced from the queue to the index.
func (v *Volume) advance() {
	for len(v.queue.records) > 0 && v.roots.open != nil && !v.roots.frozen {
		r := v.queue.records[0]
		for _, s := range v.roots.writeSet {
			if r.ticket == 0 || s.acked < r.ticket {
				return
			}
		}
		if err := v.index.apply(v.roots.open, r.span, r.manifest); err != nil {
			v.end(err)
			return
		}
		v.roots.open.Length = r.span.End()
		v.uncover(r)
		v.queue.pop()
	}
}

// uncover takes from the overlay the blocks for which a record is still the latest.
func (v *Volume) uncover(r *record) {
	if len(v.queue.records) == 1 {
		v.overlay = blockmap.Map{}
		return
	}
	var own []blockmap.Extent
	for _, op := range r.manifest.Ops {
		v.overlay.Each(op.Start, op.Start+uint64(op.Count), func(e blockmap.Extent) {
			if e.Holder == r.holder {
				own = append(own, e)
			}
		})
		for _, e := range own {
			v.overlay.Delete(e.Start, e.End(), nil)
		}
		own = own[:0]
	}
}
