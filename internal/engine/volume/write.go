package volume

import (
	"context"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
)

// WriteAt writes whole blocks. They are visible when it returns, and durable after the next Flush. It
// waits while the queue or the agents' disks are full, until ctx ends.
func (v *Volume) WriteAt(ctx context.Context, p []byte, offset int64) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	from, to, err := v.blockRange(offset, int64(len(p)))
	for err == nil && from < to {
		var r *record
		if !v.throttle.holds() && v.hasSpace(from, to) {
			r = v.queue.open(v.queue.limit)
		}
		if r == nil {
			err = v.wait(ctx)
			continue
		}
		taken := v.put(r, from, p)
		v.throttle.spend(taken)
		v.queue.lastUsers, v.lastWrite = r, time.Now()
		from, p = from+uint64(taken/format.BlockBytes), p[taken:]
	}
	return err
}

// put adds as much of p as fits to a record, and returns how much that is.
func (v *Volume) put(r *record, start uint64, p []byte) int {
	taken := copy(r.buffer.bytes[r.payload:v.queue.recordBytes], p)
	op := format.Op{Start: start, Count: uint32(taken / format.BlockBytes)}
	at := blockmap.Place{Holder: r.holder, Index: uint32(r.payload / format.BlockBytes)}
	r.payload += taken
	v.enqueue(r, op, at)
	return taken
}

func (v *Volume) enqueue(r *record, op format.Op, at blockmap.Place) {
	first := len(r.manifest.Ops) == 0
	v.overlay.Set(blockmap.Extent{Start: op.Start, Count: op.Count, Place: at}, nil)
	if v.queue.add(r, op); r.sealed || first {
		v.wakeWriter.raise()
	}
}

// hasSpace reports whether the write set's disks have room for a user's write. While space is low,
// blocks may still be overwritten, so that a filesystem can commit the deletions that will free it.
func (v *Volume) hasSpace(from, to uint64) bool {
	switch space, _ := v.space(); space {
	case agentpb.Space_SPACE_EXHAUSTED:
		return false
	case agentpb.Space_SPACE_LOW:
		return v.index.blocks.Count(from, to) == to-from
	default:
		return true
	}
}

// space returns the state of the write set's fullest disk, and its shard.
func (v *Volume) space() (space agentpb.Space, shard int) {
	members := v.roots.writeSet
	if members == nil {
		// A root is under way, and any of these may be in it.
		members = v.sessions()
	}
	for _, member := range members {
		if !member.dead && member.space > space {
			space, shard = member.space, member.shard
		}
	}
	return space, shard
}

// Discard makes whole blocks read as zeros, and lets their space be freed. Like a write, it is durable
// after the next Flush.
func (v *Volume) Discard(ctx context.Context, offset, length int64) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	from, to, err := v.blockRange(offset, length)
	blockmap.Split(from, to, func(from, to uint64) {
		for err == nil && v.index.blocks.Count(from, to)+v.overlay.Count(from, to) > 0 {
			if r := v.queue.open(v.queue.limit); r != nil {
				v.enqueue(r, format.Op{Start: from, Count: uint32(to - from), Discard: true}, blockmap.Place{Holder: r.holder, Index: discardIndex})
				v.queue.lastUsers, v.lastWrite = r, time.Now()
				return
			}
			err = v.wait(ctx)
		}
	})
	return err
}

// Flush returns once every member of the write set has synced all writes and discards that had
// returned before it. It never succeeds if it is called after another engine has attached.
func (v *Volume) Flush(ctx context.Context) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	fresh := v.ticket + 1
	if err := v.drain(ctx); err != nil {
		return err
	}
	return v.confirm(ctx, fresh)
}

// drain waits until the users' writes so far are synced. The caller holds mu.
func (v *Volume) drain(ctx context.Context) error {
	if r := v.queue.lastUsers; r != nil {
		return v.awaitSynced(ctx, r)
	}
	return v.Err()
}

func (v *Volume) awaitSynced(ctx context.Context, r *record) error {
	r.urgent = true
	v.wakeWriter.raise()
	return v.waitFor(ctx, r.synced)
}

// confirm waits until r+1 agents have answered a ticket no older than fresh. Any k agents include one
// of them, so no other engine had attached when that ticket was drawn.
func (v *Volume) confirm(ctx context.Context, fresh uint64) error {
	for {
		sessions, confirmed := v.sessions(), 0
		for _, s := range sessions {
			if s.acked >= fresh {
				confirmed++
			}
		}
		if confirmed > v.info.Code.R {
			return v.Err()
		}
		v.ticket++
		for _, s := range sessions {
			if s.sent < fresh && !s.owes() {
				v.post(s, &agentpb.WriteRequest{Ticket: v.ticket})
				v.wakeWriter.raise()
			}
		}
		if err := v.wait(ctx); err != nil {
			return err
		}
	}
}
