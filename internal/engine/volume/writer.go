package volume

import (
	"fmt"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/writeset"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// writeLog is the one goroutine that sends records and roots. It carries out what the write set decides.
func (v *Volume) writeLog() {
	defer close(v.writerDone)
	timer := time.NewTimer(time.Hour)
	defer timer.Stop()
	var err error
	for err == nil && v.Err() == nil {
		var next *record
		var action writeset.Action
		next, action, err = v.step()
		switch a := action.(type) {
		case writeset.Append:
			err = v.send(next, a)
		case writeset.Wait:
			v.sleep(timer, a.Until)
		case writeset.Stop:
			return
		}
	}
	v.life.end(err)
}

// step takes the write set's next action, and does the part of it that needs mu. It also returns the
// first record that is not on its way.
func (v *Volume) step() (next *record, action writeset.Action, err error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	next, unsent := v.queue.unsent()
	short := v.writeSet.Shortage() != ""
	action = v.writeSet.Next(time.Now(), unsent, v.segmentBytes())
	if shortage := v.writeSet.Shortage(); !short && shortage != "" {
		v.log.Warn(shortage)
		v.wakeCallers()
	}
	switch a := action.(type) {
	case writeset.Drop:
		for _, shard := range a.Shards.List() {
			v.endSession(shard, v.writeSet.Trouble(shard))
		}
	case writeset.Wait:
		v.alarm = a.Until
	case writeset.Probe:
		v.post(a.Request, emptyRequest)
	case writeset.SendEntry:
		v.postEntry(a)
	case writeset.Seal:
		next.sealed = true
	case writeset.Propose:
		err = v.propose(a)
	case writeset.Commit:
		v.commit(a)
	}
	return next, action, err
}

func (v *Volume) sleep(timer *time.Timer, until time.Time) {
	var alarm <-chan time.Time
	if !until.IsZero() {
		timer.Reset(time.Until(until))
		alarm = timer.C
	}
	select {
	case <-v.wakeWriter:
	case <-alarm:
	case <-v.life.Done():
	}
}

// segmentBytes returns the payload of a full segment. It grows with the volume, to keep roots short. The
// caller holds mu.
func (v *Volume) segmentBytes() int64 {
	return min(max(v.tuning.SegmentBytes, v.index.LiveBytes()/128), format.MaxSegmentBlocks*format.BlockBytes)
}

// send encodes a sealed record, and asks each member to append its shard and sync it.
func (v *Volume) send(r *record, at writeset.Append) error {
	shards, err := r.encode(v.info.ID, v.queue.code, at)
	if err != nil {
		return err
	}
	span := shards[0].Span
	v.mu.Lock()
	defer v.mu.Unlock()
	v.queue.markSent(at.Segment.Number, span)
	v.post(v.writeSet.Appending(time.Now(), span.End(), r.payload), func(shard int) *agentpb.WriteRequest {
		request := peer.AppendRequest(at.Segment, shards[shard])
		request.SyncThrough = span.End()
		return request
	})
	return nil
}

// retire moves so many records, which every member has synced, from the queue to the index. The caller holds mu.
func (v *Volume) retire(records int) {
	for range records {
		r := v.queue.records[0]
		if err := v.index.Append(r.span, r.manifest); err != nil {
			v.life.end(err)
			return
		}
		v.queue.pop()
		v.post(v.writeSet.Covered(time.Now(), r.manifest.Covered), func(int) *agentpb.WriteRequest {
			return &agentpb.WriteRequest{Covered: peer.EntryMessage(r.manifest.Covered)}
		})
	}
}

// propose sends a root. What was sent past the end that it gives the open segment is still in the queue,
// and goes to the next segment. The caller holds mu.
func (v *Volume) propose(a writeset.Propose) error {
	v.queue.recall()
	v.index.FillRoot(&a.Root, time.Now())
	a.Root.Written = a.Root.Written || v.writeSet.HasLiveEntries()
	a.Root.Keys = v.keyring.stored
	v.succession.fillRoot(v.info, &a.Root)
	v.markCleanable(&a.Root)
	v.writeSet.Stored(a.Root.SealedBytes())
	encoded := format.EncodeRoot(&a.Root)
	if len(a.Root.Sealed) > format.MaxSegments || len(encoded) > format.MaxStateBytes-2*format.BlockBytes {
		return fmt.Errorf("volume %s has more segments than a root can list", v.info.Name)
	}
	v.proposedSize = a.Root.SizeBytes
	v.post(a.Request, func(int) *agentpb.WriteRequest { return &agentpb.WriteRequest{Root: encoded} })
	return nil
}

// commit acts on a root that all its members have stored. The caller holds mu.
func (v *Volume) commit(a writeset.Commit) {
	v.size = v.proposedSize
	if a.Open != (format.SegmentID{}) {
		v.index.Open(a.Open)
	}
	if a.Raised != 0 {
		v.log.Info("the volume's format version has risen", "version", a.Raised)
	}
	if a.Changed {
		v.succession.writeSets++
		v.log.Info("the write set has changed", "shards", a.WriteSet.List())
		for _, shard := range a.Collect.To.List() {
			v.agents.sessions[shard].InspectNow()
		}
		// A member that has left may have held entries. They are back at full strength once they are coded.
		if v.writeSet.HasLiveEntries() {
			v.hurry(v.queue.lastUsers)
		}
	}
	v.post(a.Collect, func(int) *agentpb.WriteRequest {
		return &agentpb.WriteRequest{CollectSequence: a.Sequence, Covered: peer.EntryMessage(a.Covered)}
	})
	v.notify()
	v.cleaner.Wake()
}
