package volume

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
)

// maxClosingRoots bounds Close's attempts to record the end of the log. The next attach can do it too.
const maxClosingRoots = 3

// roots is the state of the sequence of roots that an engine writes. A new root is the only way to
// change the write set, to start a segment, to adopt a checkpoint or to delete anything.
type roots struct {
	// sequence is that of the last root sent, and committed that of the last which all its members have.
	sequence, committed uint64
	// wanted asks for a root with at least this sequence.
	wanted      uint64
	nextSegment uint64
	// size goes in the next root.
	size int64
	// toTake lists the snapshots that the next root takes.
	toTake []format.SnapshotID

	// open and writeSet are those of the committed root, until another is attempted.
	open     *segment
	writeSet []*session
	sent     progress
	// frozen is set when a member refuses the open segment.
	frozen   bool
	handover handover
	// notBefore spaces out attempts that keep failing.
	notBefore time.Time
	delay     time.Duration
	// refusal says who failed the last attempt, until a root is committed.
	refusal string

	closingAttempts int
	closed          bool
}

// progress is how much has been sent to the open segment.
type progress struct {
	end     uint32
	records int
	payload int64
}

// awaitRoot waits until a root that is made from now on is committed. The caller holds mu.
func (v *Volume) awaitRoot(ctx context.Context) (err error) {
	wanted := v.roots.sequence + 1
	v.roots.wanted = wanted
	v.wakeWriter.raise()
	for err == nil && v.roots.committed < wanted {
		err = v.wait(ctx)
	}
	return err
}

// broken reports whether nothing more can be synced under the present root.
func (v *Volume) broken() bool {
	return v.roots.open == nil || v.roots.frozen || slices.ContainsFunc(v.roots.writeSet, func(s *session) bool { return !v.usable(s) })
}

// wantsRoot reports whether a root has been asked for, or an agent can join the write set.
func (w *writer) wantsRoot(now time.Time) bool {
	if w.roots.wanted > w.roots.committed {
		return true
	}
	return len(w.roots.writeSet) < len(w.links) && slices.ContainsFunc(w.sessions(), func(s *session) bool {
		return !slices.Contains(w.roots.writeSet, s) && w.due(now, s.link.restUntil)
	})
}

// chooseWriteSet takes every agent in reach, except that one which keeps failing rests if it can be spared.
func (w *writer) chooseWriteSet(now time.Time) []*session {
	all := w.sessions()
	rested := slices.DeleteFunc(slices.Clone(all), func(s *session) bool {
		return now.Before(s.link.restUntil) && !slices.Contains(w.roots.writeSet, s)
	})
	if len(rested) >= w.info.MinWriteShards && !w.awaitsHandover(now, rested) {
		return rested
	}
	return all
}

// writeRoot attempts a new root, and reports false if it has to wait.
func (w *writer) writeRoot(now time.Time) bool {
	members := w.chooseWriteSet(now)
	writable := len(members) >= w.info.MinWriteShards
	w.explain(writable, len(members))
	if w.closing {
		w.roots.closingAttempts++
		if w.roots.closed = !writable || w.roots.closingAttempts > maxClosingRoots; w.roots.closed {
			return true
		}
	} else if first := w.roots.committed == 0; !writable && (!first || len(members) < w.info.Code.K) || !w.due(now, w.roots.notBefore) {
		// With too few shards to write, the first root still records where the log was found to end.
		return false
	} else if w.awaitsHandover(now, members) {
		return false
	}
	before := w.roots.writeSet
	root := w.nextRoot(members, writable && !w.closing)
	encoded := format.EncodeRoot(&root)
	if len(root.Sealed) > format.MaxSegments || len(encoded) > format.MaxStateBytes-2*format.BlockBytes {
		w.end(fmt.Errorf("volume %s has more segments than a root can list", w.info.Name))
		return true
	}
	if !w.deliver(members, func() *agentpb.WriteRequest { return &agentpb.WriteRequest{Root: encoded} }) {
		w.roots.notBefore, w.roots.delay = time.Now().Add(w.roots.delay), nextDelay(w.roots.delay)
		if i := slices.IndexFunc(members, func(s *session) bool { return s.dead }); i >= 0 {
			w.roots.refusal = fmt.Sprintf("writes wait: shard %d did not store the list of segments: %s", members[i].shard, members[i].link.trouble)
		}
		// That is how an agent refuses a root which counts a disk that it knows to be replaced.
		if slices.ContainsFunc(members, func(s *session) bool { return s.conflicted }) {
			w.roots.handover.notice(time.Now())
		}
		return true
	}
	w.commit(&root, members, before)
	if writable {
		w.collect(&root, members)
	}
	return true
}

// nextRoot seals the open segment at what the whole write set has synced. Whatever was sent past that
// is still in the queue, and goes to the next segment.
func (w *writer) nextRoot(members []*session, open bool) format.Root {
	for _, r := range w.queue.records {
		r.ticket = 0
	}
	w.roots.open, w.roots.writeSet, w.roots.frozen = nil, nil, false
	w.roots.sequence++
	x := w.index
	root := format.Root{
		Version: format.Version{Epoch: w.grant.Epoch, Sequence: w.roots.sequence}, SizeBytes: w.roots.size,
		Members: slices.Clone(w.claims), Written: x.written, Copying: x.copying, Checkpoint: x.checkpoint, ReplayFrom: x.replayFrom,
	}
	for _, s := range members {
		root.WriteSet = root.WriteSet.With(s.shard)
	}
	if open {
		root.Open = format.SegmentID{Epoch: w.grant.Epoch, Number: w.roots.nextSegment}
		w.roots.nextSegment++
	}
	root.NextSegment = w.roots.nextSegment
	if len(members) == len(w.links) {
		for _, seg := range x.segments {
			seg.KeepTail = false
		}
	}
	for _, id := range w.roots.toTake {
		x.takeSnapshot(id, root.SizeBytes)
	}
	w.roots.toTake, root.Snapshots = nil, x.snapshots
	x.dropDead()
	for _, seg := range x.segments {
		root.Sealed = append(root.Sealed, seg.Segment)
	}
	return root
}

// deliver sends each member a request, and reports whether all carried it out.
func (w *writer) deliver(members []*session, request func() *agentpb.WriteRequest) bool {
	w.ticket++
	ticket := w.ticket
	for _, s := range members {
		m := request()
		m.Ticket = ticket
		w.post(s, m)
	}
	for w.Err() == nil {
		w.expire(time.Now())
		if !slices.ContainsFunc(members, func(s *session) bool { return !s.dead && s.acked < ticket }) {
			break
		}
		w.sleep()
	}
	return !slices.ContainsFunc(members, func(s *session) bool { return s.acked < ticket })
}

func (w *writer) commit(root *format.Root, members, before []*session) {
	w.roots.committed, w.roots.delay, w.roots.refusal, w.size = root.Version.Sequence, 0, "", root.SizeBytes
	w.roots.handover = handover{members: len(members)}
	if root.IsOpen() {
		w.roots.open = w.index.addSegment(format.Segment{ID: root.Open, Length: format.FirstRecordOffset})
		w.roots.writeSet, w.roots.sent = members, progress{end: format.FirstRecordOffset}
	}
	if root.IsOpen() && !slices.Equal(members, before) {
		w.log.Info("the write set has changed", "shards", root.WriteSet.List())
		for _, s := range members {
			s.check.raise()
		}
	}
	w.notify()
	w.wakeCleaner.raise()
}

// collect lets the members free what a committed root excludes.
func (w *writer) collect(root *format.Root, members []*session) {
	request := func() *agentpb.WriteRequest { return &agentpb.WriteRequest{CollectSequence: root.Version.Sequence} }
	if !root.IsOpen() {
		w.deliver(members, request)
		w.roots.closed = true
		return
	}
	for _, s := range members {
		w.post(s, request())
	}
}

// explain keeps the reason for which writes wait up to date.
func (w *writer) explain(writable bool, reachable int) {
	var reason strings.Builder
	if !writable {
		fmt.Fprintf(&reason, "writes wait: volume %s needs %d shards to write, and %d answer", w.info.Name, w.info.MinWriteShards, reachable)
		for shard, l := range w.links {
			if l.session != nil && !l.session.dead && !w.usable(l.session) {
				fmt.Fprintf(&reason, "; shard %d: its disk was replaced by disk %s", shard, w.claims[shard].Disk)
			} else if !w.usable(l.session) {
				fmt.Fprintf(&reason, "; shard %d: %s", shard, l.trouble)
			}
		}
	}
	if w.writeReason == "" && !writable {
		w.log.Warn(reason.String())
	}
	w.writeReason = reason.String()
}
