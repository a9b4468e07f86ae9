package peer

import (
	"context"
	"errors"
	"fmt"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/quorum"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
)

// EntryMessage returns an ID as a message.
func EntryMessage(id format.EntryID) *agentpb.EntryId {
	return &agentpb.EntryId{Epoch: id.Epoch, Sequence: id.Sequence}
}

// EntryID reverses [EntryMessage].
func EntryID(m *agentpb.EntryId) format.EntryID {
	return format.EntryID{Epoch: m.GetEpoch(), Sequence: m.GetSequence()}
}

// HeldMessage returns what a journal holds as a message, or nil if it has never heard of an entry.
func HeldMessage(h format.HeldEntries) *agentpb.HeldEntries {
	if h.Covered == (format.EntryID{}) && len(h.Runs) == 0 {
		return nil
	}
	m := &agentpb.HeldEntries{Covered: EntryMessage(h.Covered)}
	for _, run := range h.Runs {
		m.Runs = append(m.Runs, &agentpb.EntryRun{Epoch: run.Epoch, First: run.First, Last: run.Last})
	}
	return m
}

func heldEntries(m *agentpb.HeldEntries) format.HeldEntries {
	h := format.HeldEntries{Covered: EntryID(m.GetCovered())}
	for _, run := range m.GetRuns() {
		h.Runs = append(h.Runs, format.EntryRun{Epoch: run.GetEpoch(), First: run.GetFirst(), Last: run.GetLast()})
	}
	return h
}

// AskEntries calls the Entries method of a shard's agent.
type AskEntries func(ctx context.Context, shard int, request *agentpb.EntriesRequest) (*agentpb.EntriesResponse, error)

// FetchEntries gets some entries, in order, from the shards that a view shows to hold them. It leaves out
// those up to covered, which the shards have found the log to cover meanwhile.
func FetchEntries(ctx context.Context, view quorum.View, ids []format.EntryID, ask AskEntries) (entries []format.Entry, covered format.EntryID, err error) {
	fetched := map[format.EntryID]format.Entry{}
	var failed format.ShardSet
	var why error
	for _, id := range ids {
		settled := func() bool { return fetched[id].Raw != nil || !id.After(covered) }
		for _, shard := range (view.Holders(id) &^ failed).List() {
			if settled() {
				break
			}
			m, err := ask(ctx, shard, &agentpb.EntriesRequest{VolumeId: view.Volume.ID[:], Shard: uint32(shard), From: EntryMessage(id)})
			if err != nil {
				failed, why = failed.With(shard), errors.Join(why, fmt.Errorf("shard %d: %s", shard, Reason(err)))
			}
			covered = covered.Max(EntryID(m.GetCovered()))
			for _, raw := range m.GetEntries() {
				if e, err := format.DecodeEntry(view.Volume.ID, raw); err == nil {
					fetched[e.ID] = e
				}
			}
		}
		if !settled() {
			return nil, covered, errors.Join(fmt.Errorf("journal entry %s cannot be read from shards %v", id, view.Holders(id).List()), why)
		}
		if id.After(covered) {
			entries = append(entries, fetched[id])
		}
	}
	return entries, covered, nil
}
