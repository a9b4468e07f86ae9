package volume

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/quorum"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// settleTail decides where the last engine's open segment ends, and brings every shard that was
// keeping up with it to that length.
func (a *attachment) settleTail(ctx context.Context, view quorum.View, patience time.Duration) (format.Segment, error) {
	tail := view.Tail()
	end, err := tail.End()
	if err != nil {
		return format.Segment{}, notYetError{fmt.Errorf("%w: shards %v answer, and the last write set was %v",
			err, view.Voters.List(), view.Root.WriteSet.List())}
	}
	kept := format.Segment{ID: view.Root.Open, Length: end}
	var answered format.ShardSet
	for shard, r := range view.Reports {
		if r != nil {
			answered = answered.With(shard)
		}
	}
	if err := a.verifyTail(ctx, &kept, tail, view.Root.WriteSet, answered, patience); err != nil {
		return kept, err
	}
	for _, shard := range view.Voters.List() {
		r := view.Reports[shard]
		keptUp := r.State.Witness || r.State.AckBound != 0 && r.Open.Synced >= r.State.AckBound
		if !view.HasRoot(shard) || !keptUp || r.Open.Synced >= kept.Length {
			continue
		}
		err := a.complete(ctx, a.links[shard], kept, r.Open.Synced, patience)
		// Damage can leave a record on k shards undecodable. If it was never acknowledged, it ends the log.
		var unreadable *unreadableError
		if errors.As(err, &unreadable) && unreadable.offset >= tail.Bound && unreadable.silent&answered == 0 {
			kept.Length = unreadable.offset
		} else if err != nil {
			return kept, err
		}
	}
	for _, r := range view.Reports {
		if r != nil && r.State.Root.Open == kept.ID && r.Open.Synced > kept.Length {
			kept.KeepTail = view.Root.WriteSet&^view.Voters != 0
		}
	}
	return kept, nil
}

// verifyTail reads the records that may never have been acknowledged, since k shards can hold one that
// they cannot decode. Keeping it would hide the flushed blocks that it overwrites. It is cut if it is
// past the bound, and otherwise waits for the members that are silent, which may have it or know better.
func (a *attachment) verifyTail(ctx context.Context, kept *format.Segment, tail quorum.Tail, members, answered format.ShardSet, patience time.Duration) error {
	var payload []byte
	err := a.reader.eachRecord(ctx, kept.ID, tail.Acked, kept.Length, patience, func(h format.Header, _ format.Manifest) error {
		size := int(h.ShardBytes) * a.info.Code.K
		if payload = slices.Grow(payload[:0], size)[:size]; size == 0 {
			return nil
		}
		return a.reader.read(ctx, []piece{{kept.ID, h.Span, 0, payload}}, patience)
	})
	var unreadable *unreadableError
	switch {
	case !errors.As(err, &unreadable) || unreadable.silent&answered != 0:
		return err
	case unreadable.offset >= tail.Bound:
		kept.Length = unreadable.offset
	case members&^answered != 0:
		return notYetError{err}
	}
	return nil
}

// complete sends an agent its shard of the records that it lacks of a segment, and fails only if they
// cannot be read. An agent that does not take them is behind, like one that is out of reach.
func (a *attachment) complete(ctx context.Context, l *link, seg format.Segment, from uint32, patience time.Duration) error {
	streamCtx, cancel := context.WithTimeout(ctx, streamTimeout)
	defer cancel()
	stream, err := a.openStream(streamCtx, l)
	if err != nil {
		a.log.Warn("an agent did not take the end of the log", "shard", l.shard, "reason", peer.Reason(err))
		return nil
	}
	readErr := a.reader.eachRecord(ctx, seg.ID, from, seg.Length, patience, func(h format.Header, _ format.Manifest) error {
		record, err := a.reader.rebuild(ctx, seg.ID, h, l.shard, patience)
		if err == nil {
			m := peer.AppendRequest(seg.ID, record)
			m.VolumeId, from = a.info.ID[:], h.End()
			_ = stream.Send(m) // Recv gives the cause.
		}
		return err
	})
	m := &agentpb.WriteRequest{VolumeId: a.info.ID[:], Segment: peer.SegmentMessage(seg.ID), Ticket: 1, SyncThrough: from}
	_ = stream.Send(m) // Recv gives the cause.
	if _, err := stream.Recv(); err != nil {
		a.log.Warn("an agent did not take the end of the log", "shard", l.shard, "reason", peer.Reason(err))
	}
	return readErr
}

// rebuild returns one shard of a record, from the others.
func (r *logReader) rebuild(ctx context.Context, id format.SegmentID, h format.Header, shard int, patience time.Duration) (format.Record, error) {
	size := int(h.ShardBytes)
	buffer := make([]byte, size*r.info.Shards())
	if size > 0 {
		if err := r.read(ctx, []piece{{id, h.Span, 0, buffer[:size*r.info.Code.K]}}, patience); err != nil {
			return format.Record{}, err
		}
	}
	shards, err := r.encode(buffer, size)
	if err != nil {
		return format.Record{}, err
	}
	return h.Rebuilt(shard, shards[shard])
}

// recovered is where an attach found the log to end.
type recovered struct {
	root format.Version
	end  uint32
}

// check looks, in the report of an agent that comes late, for proof that the log went further. Only
// disks that were restored from old copies can have hidden that.
func (r recovered) check(report *quorum.Report, epoch uint64) error {
	version := report.State.Root.Version
	order := version.Compare(r.root)
	if version.Epoch < epoch && (order > 0 && report.Open.Synced > format.FirstRecordOffset || order == 0 && report.Open.Acked > r.end) {
		return fmt.Errorf("shard %d holds writes that the shards which answered first have forgotten, so one of those is an old copy: "+
			"copy every shard's directory away before attaching again", report.State.Shard)
	}
	return nil
}
