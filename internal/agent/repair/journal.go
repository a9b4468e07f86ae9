package repair

import (
	"context"
	"slices"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/quorum"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// mendJournal copies the entries that the shard must hold, and reports whether there were any.
//
// Nobody knows which entries a lost journal had, so its successor takes over all that are live. It counts
// again only if the others were frozen first, and enough of them are intact. Any other shard takes those
// that too few hold.
func (p *pass) mendJournal(ctx context.Context) (copied bool, err error) {
	view, index, state := p.view, p.order.Shard, p.shard.State()
	if view.Root.Version != state.Root.Version {
		return false, nil
	}
	if !state.JournalLost {
		ids := p.lacking(view.ScarceEntries())
		return len(ids) > 0, p.copyEntries(ctx, view, ids)
	}

	var proven format.ShardSet
	if old := p.olderDisk(ctx); old != nil {
		view.Reports = slices.Clone(view.Reports)
		view.Reports[index], view.Voters = old, view.Voters&^proven.With(index)
		if view.HasRoot(index) && !old.State.JournalLost {
			proven = proven.With(index)
		}
	}
	if err := view.CheckJournal(proven); err != nil {
		return false, err
	}
	ids := view.LiveEntries()
	if err := p.copyEntries(ctx, view, p.lacking(ids)); err != nil {
		return false, err
	}
	return false, p.shard.TookOverJournal(ctx, view.Root.Version, view.ReleasedEntry(), ids)
}

func (p *pass) lacking(ids []format.EntryID) []format.EntryID {
	return slices.DeleteFunc(slices.Clone(ids), p.shard.Summary().Entries.Has)
}

func (p *pass) copyEntries(ctx context.Context, view quorum.View, ids []format.EntryID) error {
	if len(ids) == 0 {
		return nil
	}
	entries, covered, err := peer.FetchEntries(ctx, view, ids, p.askEntries)
	if err != nil {
		return err
	}
	p.shard.ReleaseEntries(covered)
	return p.shard.RestoreEntries(ctx, entries)
}

func (p *pass) askEntries(ctx context.Context, shard int, r *agentpb.EntriesRequest) (*agentpb.EntriesResponse, error) {
	if p.clients[shard] == nil {
		return nil, errHelpersFailed
	}
	ctx, cancel := context.WithTimeout(ctx, peer.CallTimeout)
	defer cancel()
	return p.clients[shard].Entries(ctx, r)
}
