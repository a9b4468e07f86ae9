package repair

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/quorum"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// A takeover replaces a disk that works, by choice. So it must survive the loss of r other shards at any moment, and its
// claim differs from a repair's in two ways.
//
// It counts only once any k shards that include the older disk know of it. Until then the manager may go back to that disk,
// even where k ≤ r. And if only k−1 others answer it, the older disk is the k-th: that gives up the shard, and passes on
// its promises.

// begunClaim lets later passes finish a claim, although fewer than k others are left to survey. To the others that is a
// message which was slow. It is kept in memory, since it is sound only for a disk that has never enrolled with it.
type begunClaim struct {
	seen peer.Answers
	self format.Member
}

// succeeds reports whether the pass may need the older disk's consent. A repair that finishes a move may have it too.
func (p *pass) succeeds() bool {
	return p.shard == nil && (p.order.TakeOver || p.runner.agent.Store.Staged(p.order.Volume.ID) != nil)
}

// inherit enrols with the older disk's consent. k others have just answered with seen, and some have then recorded the claim.
func (p *pass) inherit(ctx context.Context, seen, answers peer.Answers, self format.Member) error {
	volume, index := p.order.Volume, p.order.Shard
	short := cmp.Or(answers.Err(), fmt.Errorf("only %d shards have recorded the claim", answers.Voters.Len()))
	// A third disk may have taken the shard since the survey, and one of any k−1 would know. An older build would not say so.
	mayHideRival := func(r *quorum.Report) bool { return r != nil && r.KnownFormat < format.V2 }
	if answers.Voters.Len() < volume.Code.K-1 || p.clients[index] == nil || !answers.Quorate() && slices.ContainsFunc(answers.Reports, mayHideRival) {
		return short
	}
	call, cancel := context.WithTimeout(ctx, peer.CallTimeout)
	defer cancel()
	m, err := p.claim(call, index, seen.Root.Version, self, true)
	if err != nil {
		return fmt.Errorf("%w; its older disk: %s", short, peer.Reason(err))
	}
	old, err := peer.ReportOf(m, volume, index)
	if err != nil {
		return err
	}
	reports := slices.Clone(answers.Reports)
	reports[index] = old
	view := quorum.Merge(volume, reports)
	if seen.Claims[index].Excludes(old.State.Self) || view.Voters.Len() < volume.Code.K-1 {
		return short
	}
	// The rest of the pass would take the report at the shard's own number for this disk's.
	p.view = view
	p.view.Reports = answers.Reports
	return p.learn(ctx, view, self)
}
