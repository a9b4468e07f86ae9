package volume

import (
	"context"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/writeset"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// Flush returns once all writes and discards that had returned before it survive the loss of any r shards.
// It never succeeds if it is called after another engine has attached.
func (v *Volume) Flush(ctx context.Context) error {
	v.mu.Lock()
	fresh, last, operations := v.writeSet.NextTicket(), v.queue.lastUsers, v.queue.tail.count
	v.mu.Unlock()
	return v.await(ctx, func() (bool, error) {
		if err := v.Err(); err != nil {
			return false, err
		}
		if last != nil && !last.isSynced() && v.queue.tail.durable < operations {
			v.pushOut(last)
			return false, nil
		}
		confirmed, ask := v.writeSet.Confirm(time.Now(), fresh)
		if ask.To != 0 {
			v.post(ask, emptyRequest)
			v.wakeWriter.raise()
		}
		return confirmed, nil
	})
}

func emptyRequest(int) *agentpb.WriteRequest { return &agentpb.WriteRequest{} }

// pushOut takes the next step that makes the users' operations up to those of a record durable. A few go
// to the journal. Many would be written twice that way, and wait for their record. The caller holds mu.
func (v *Volume) pushOut(last *record) {
	if last.urgent {
		return
	}
	now, route := time.Now(), writeset.ByRecord
	if v.queue.fitsEntry(v.tuning.EntryBytes) {
		route = v.writeSet.Route(now)
	}
	switch route {
	case writeset.ByEntry:
		v.sendEntry(now)
	case writeset.ByRecord:
		v.hurry(last)
	case writeset.ByNextEntry:
	}
}

// sendEntry sends the operations that neither the journal nor a synced record has. It wakes the writer only
// if that would oversleep. The caller holds mu.
func (v *Volume) sendEntry(now time.Time) {
	id, covered := v.writeSet.NextEntry()
	records := len(v.queue.records)
	v.queue.makeEntry(v.info.ID, id, covered)
	send, by := v.writeSet.Journaling(now)
	v.postEntry(send)
	if v.alarm.IsZero() || v.alarm.After(by) || len(v.queue.records) > records {
		v.wakeWriter.raise()
	}
}

// postEntry posts the last entry that was made. The caller holds mu.
func (v *Volume) postEntry(a writeset.SendEntry) {
	v.post(a.Request, func(int) *agentpb.WriteRequest {
		return &agentpb.WriteRequest{Segment: peer.SegmentMessage(a.Segment), Entry: true, Data: v.queue.tail.entry}
	})
}

// drain waits until the users' writes so far are in synced records.
func (v *Volume) drain(ctx context.Context) error {
	v.mu.Lock()
	last := v.hurry(v.queue.lastUsers)
	v.mu.Unlock()
	return v.awaitSynced(ctx, last)
}

// drainForClose is drain, but does not wait for shards to write what the journal has already.
func (v *Volume) drainForClose(ctx context.Context) error {
	v.mu.Lock()
	last, operations := v.hurry(v.queue.lastUsers), v.queue.tail.count
	v.mu.Unlock()
	return v.await(ctx, func() (bool, error) {
		return last == nil || last.isSynced() || v.queue.tail.durable >= operations && v.writeSet.Shortage() != "", v.Err()
	})
}

// hurry has a record sent without waiting to be filled, unless it is nil, and returns it. The caller holds mu.
func (v *Volume) hurry(r *record) *record {
	if r != nil {
		r.urgent = true
		v.wakeWriter.raise()
	}
	return r
}

// awaitSynced waits until a record is durable, unless it is nil.
func (v *Volume) awaitSynced(ctx context.Context, r *record) error {
	if r == nil {
		return v.Err()
	}
	return v.life.waitFor(ctx, r.synced)
}
