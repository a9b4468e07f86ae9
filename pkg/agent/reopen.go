package agent

import (
	"maps"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
)

// reopenPause is the least time between attempts to open the shards that failed to.
const reopenPause = 5 * time.Second

// reopenShards tries those shards again, in the background. Nobody asks for a shard's former copy by name
// until a status lists it, and it may be the last to have a record.
func (s *service) reopenShards() {
	ids := slices.SortedFunc(maps.Keys(s.store.Inventory().Unloaded), format.CompareVolumeIDs)
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(ids) == 0 || s.ctx.Err() != nil || s.reopening || time.Since(s.reopened) < reopenPause {
		return
	}
	s.reopening = true
	s.background.Go(func() {
		for _, id := range ids {
			if shard, err := s.store.Shard(s.ctx, id); err == nil && shard.Refusal() == nil {
				s.log.Info("a shard has opened after all", "volume", id)
			}
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		s.reopening, s.reopened = false, time.Now()
	})
}
