package logread

import (
	"context"
	"fmt"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/quorum"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// ReadJournal returns the entries that follow a log which covers those up to one, in order. Applied on top
// of that log, they give the volume. No engine may be able to append to the shards in the view.
func (r *Reader) ReadJournal(ctx context.Context, view quorum.View, covered format.EntryID, patience time.Duration) ([]format.Entry, error) {
	ids, err := view.EntriesToReplay(covered)
	if err != nil {
		return nil, UndecidedError{err}
	}
	entries, _, err := peer.FetchEntries(ctx, view, ids, func(ctx context.Context, shard int, m *agentpb.EntriesRequest) (*agentpb.EntriesResponse, error) {
		s, _ := r.fetchers[shard].state(time.Time{})
		if s == nil {
			return nil, errNoSource
		}
		ctx, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		return s.Entries(ctx, m)
	})
	if err == nil && len(entries) < len(ids) {
		err = fmt.Errorf("the journal after entry %s has been freed while it was read", covered)
	}
	if err != nil {
		return nil, UndecidedError{err}
	}
	return entries, nil
}
