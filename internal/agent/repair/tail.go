package repair

import (
	"context"

	"github.com/codedvolume/codedvolume/internal/agent/shardstore"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// maxTailFailures is how often repairs try for a record that k shards hold and a witness lacks. It may be beyond
// decoding, and the shard is then whole without it.
const maxTailFailures = 2

// tailTrial counts the failures to fetch such records under one root.
type tailTrial struct {
	root     format.RootVersion
	failures int
}

// SeeksTail reports whether a repair would fetch the part of a root's open segment that lies past the shard's AckBound.
func (s *Runner) SeeksTail(id format.VolumeID, root format.RootVersion) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := s.repairs[id]
	return r == nil || r.tail.root != root || r.tail.failures < maxTailFailures
}

// tailGap returns what the others' reports show the shard to lack of the open segment. It may be empty.
func (p *pass) tailGap() shardstore.Gap {
	own, err := peer.Report(p.runner.agent.Report(p.shard))
	if err != nil || p.view.Attached || !settled(&own.State) || !p.view.Root.IsOpen() || p.view.Root.Version != own.State.Root.Version {
		return shardstore.Gap{}
	}
	return shardstore.Gap{Segment: p.view.Root.Open, From: own.Open.Synced, To: p.view.Owed(own, p.view.Tail())}
}

// noteTailFailure is called when a gap could not be filled. A cancelled pass and a full disk do not count.
func (p *pass) noteTailFailure(ctx context.Context, gap shardstore.Gap) {
	state := p.shard.State()
	if gap.Segment != state.Root.Open || state.AckBound == 0 || gap.To <= state.AckBound || ctx.Err() != nil || p.runner.agent.Full() {
		return
	}
	p.runner.mu.Lock()
	defer p.runner.mu.Unlock()
	if p.repair.tail.root != state.Root.Version {
		p.repair.tail = tailTrial{root: state.Root.Version}
	}
	p.repair.tail.failures++
}
