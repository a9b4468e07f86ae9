package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/codedvolume/codedvolume/internal/agent/shardstore"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/quorum"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// pass learns from the other shards what the log consists of, and rebuilds what its own lacks.
type pass struct {
	runner  *Runner
	repair  *repair
	helpers *helpers
	order   Order

	// clients goes by shard. At the shard's own number is its older copy, if there is one.
	clients []agentpb.AgentClient
	// recalls ask the silent helpers again, while the pass has life.
	recalls sync.WaitGroup
	life    context.Context //nolint:containedctx // It outlasts the calls that start them.
	// busyHelpers is the ShardSet of those that engines kept busy when they last answered.
	busyHelpers atomic.Uint32
	shard       *shardstore.Shard
	// attached is set if the volume has an engine, and joined if that sends this shard its writes.
	attached, joined bool
	// voter is the shard's own report, if no newer disk has replaced it.
	voter *quorum.Report
	// view is what the shards last said.
	view quorum.View
	// retry is set if the pass before failed.
	retry bool
	// tryHoles is set if the pass goes over the segments that have holes, and triedHoles once it has.
	tryHoles, triedHoles bool
	// tried names the source, once the pass has found the shard whole.
	tried string
}

// run reports whether the shard was whole without any work.
func (p *pass) run(ctx context.Context) (whole bool, err error) {
	ctx, end := context.WithCancel(ctx)
	defer p.recalls.Wait()
	defer end()
	p.life = ctx
	p.repair.attendance.beginPass()
	addresses := slices.Clone(p.order.Agents)
	addresses[p.order.Shard] = p.order.Source
	if p.clients, err = p.helpers.connect(addresses); err != nil {
		return false, err
	}
	current, err := p.survey(ctx)
	if err != nil {
		return false, err
	}
	select {
	case <-p.repair.enrolled:
	default:
		close(p.repair.enrolled)
	}
	p.collect(ctx)
	copied, mendErr := p.mendJournal(ctx)
	damaged := p.shard.Summary().Damaged
	if p.tryHoles {
		damaged = append(damaged, slices.DeleteFunc(p.shard.Holed(), func(id format.SegmentID) bool { return slices.Contains(damaged, id) })...)
	}
	var firstErr error
	for _, id := range damaged {
		firstErr = cmp.Or(firstErr, p.mend(ctx, id))
	}
	p.triedHoles = p.tryHoles && firstErr == nil
	gaps := p.shard.Gaps()
	if tail := p.tailGap(); tail.From < tail.To && !slices.ContainsFunc(gaps, func(g shardstore.Gap) bool { return g.Segment == tail.Segment }) {
		gaps = append(gaps, tail)
	}
	err = errors.Join(mendErr, firstErr, p.fillAll(ctx, gaps))
	if state := p.shard.State(); err == nil && !settled(&state) {
		err = errors.New("no intact member of the last write set is in reach to say where the log ends")
	}
	current = current && !p.shard.State().JournalLost
	if err == nil && !current {
		err = peer.Sleep(ctx, passPause)
	}
	return err == nil && current && len(gaps) == 0 && len(damaged) == 0 && !copied, err
}

// settled reports whether a shard knows how much of its root's open segment it must hold.
func settled(state *format.State) bool {
	return !state.Root.IsOpen() || state.Witness || state.AckBound != 0
}

func (p *pass) others() (shards format.ShardSet) {
	for shard, client := range p.clients {
		if client != nil && shard != p.order.Shard {
			shards = shards.With(shard)
		}
	}
	return shards
}

// survey brings the shard's state up to date. It reports whether the shard's root was as new as the others'.
func (p *pass) survey(ctx context.Context) (current bool, err error) {
	volume, index := p.order.Volume, p.order.Shard
	answers := peer.Poll(ctx, volume, p.others(), func(ctx context.Context, shard int) (*agentpb.ShardReport, error) {
		return p.clients[shard].Inspect(ctx, peer.InspectRequest(volume.ID, shard, false))
	})
	p.repair.attendance.answered(answers.Answered())
	if err := p.runner.agent.Store.NoticeWipe(ctx); err != nil {
		return false, err
	}
	// A blank disk, or one that was replaced, takes the next generation.
	self := format.Member{Disk: p.runner.agent.Store.Disk(), Generation: answers.Claims[index].Generation + 1}
	p.shard, err = p.runner.agent.Store.Shard(ctx, volume.ID)
	if errors.Is(err, shardstore.ErrNoShard) && !p.order.CatchUp {
		if begun := p.repair.begun; begun != nil && !answers.Quorate() {
			answers, self = begun.seen, begun.self
		}
		return true, p.enrol(ctx, answers, self)
	} else if err != nil {
		return false, err
	}
	own, err := peer.ReportOf(p.runner.agent.Report(p.shard), volume, index)
	if err != nil {
		return false, err
	}
	reports := slices.Clone(answers.Reports)
	reports[index] = own
	view := quorum.Merge(volume, reports)
	// An enrolled shard is one of the k. With k−1 others it can learn a root, and copy its older disk.
	if !answers.Quorate() && !view.Quorate() {
		return false, answers.Err()
	}
	if view.Voters.Has(index) {
		self, p.voter = own.State.Self, own
		p.repair.heldShard.Store(true)
	} else if p.order.CatchUp || p.repair.heldShard.Load() {
		return false, fmt.Errorf("disk %s has replaced this one", view.Claims[index].Disk)
	}
	self.Generation = max(self.Generation, own.State.Self.Generation)

	p.view, p.attached, p.joined = view, view.Attached, view.Voters.Has(index) && view.Writing(index)
	// What cannot be rebuilt may never have been acknowledged, and the others may know that.
	doubt := p.retry && view.Root.IsOpen() && !view.Attached
	if !p.joined && (!view.Voters.Has(index) || !view.HasRoot(index) || !settled(&own.State) || own.State.JournalLost || doubt && answers.Quorate()) {
		return true, p.enrol(ctx, answers, self)
	}
	return view.HasRoot(index), nil
}

// enrol has k other shards record that self holds this one, and then takes over their promises. From
// then on no write set can count an earlier disk in its place, and the segment that was open can take
// no more, so its acknowledged part has a fixed end. An attached engine goes on in a new segment.
func (p *pass) enrol(ctx context.Context, seen peer.Answers, self format.Member) error {
	if err := seen.Err(); err != nil && p.voter == nil {
		return err
	}
	volume, index, succeeds := p.order.Volume, p.order.Shard, p.succeeds()
	if succeeds {
		p.repair.begun = &begunClaim{seen, self}
	}
	answers := peer.Poll(ctx, volume, seen.Answered()&p.others(), func(ctx context.Context, shard int) (*agentpb.ShardReport, error) {
		return p.claim(ctx, shard, seen.Root.Version, self, succeeds)
	})
	if succeeds && (!answers.Quorate() || p.order.TakeOver && answers.Voters.Len() <= volume.Code.R) {
		return p.inherit(ctx, seen, answers, self)
	}
	if !answers.Quorate() && p.voter != nil {
		answers.Reports[index] = p.voter
		answers.View = quorum.Merge(volume, answers.Reports)
	}
	if err := answers.Err(); err != nil {
		return err
	}
	// The shard's own report counts towards the journal, unless it would bring a root that nobody has frozen.
	if p.view = answers.View; p.voter != nil && p.voter.State.Root.Version.Compare(answers.Root.Version) <= 0 {
		reports := slices.Clone(answers.Reports)
		reports[index] = p.voter
		p.view = quorum.Merge(volume, reports)
	}
	return p.learn(ctx, answers.View, self)
}

func (p *pass) claim(ctx context.Context, shard int, seen format.RootVersion, self format.Member, uncontested bool) (*agentpb.ShardReport, error) {
	return p.clients[shard].Claim(ctx, &agentpb.ClaimRequest{
		VolumeId: p.order.Volume.ID[:], Shard: uint32(shard), ClaimedShard: uint32(p.order.Shard), DiskId: self.Disk[:], Generation: self.Generation,
		RootEpoch: seen.Epoch, RootSequence: seen.Sequence, KnownFormat: uint32(format.Newest), Uncontested: uncontested,
	})
}

// learn stores what the shards that have recorded self's claim have promised.
func (p *pass) learn(ctx context.Context, answers quorum.View, self format.Member) error {
	volume, index := p.order.Volume, p.order.Shard
	p.repair.begun = nil
	learnt := format.State{
		JournalLost: answers.Root.Format >= format.V2 && !p.view.KeptEntries(index),
		Volume:      volume, Shard: index, Self: self, Claims: answers.Claims, Root: *answers.Root,
		Reserved: answers.Reserved, Granted: answers.Granted, ScrubbedUnix: time.Now().Unix(),
	}
	learnt.RefuseBelow(p.order.MinEpoch)
	if learnt.Root.IsOpen() {
		learnt.AckBound = p.bound(ctx, answers)
	}
	var err error
	if p.shard == nil {
		p.shard, err = p.runner.agent.Store.Add(ctx, learnt, true)
	}
	if err == nil {
		err = p.shard.Learn(ctx, learnt)
	}
	if err == nil {
		p.repair.heldShard.Store(true)
	}
	return err
}

// bound returns how much of the open segment can have been acknowledged, or zero. Once that has an end,
// the shard's older disk is a witness too, and it may be the only one that never had the last record.
// It may also have learnt a bound from witnesses that have since been given that record.
func (p *pass) bound(ctx context.Context, view quorum.View) uint32 {
	tail := view.Tail()
	if tail.Bound == 0 {
		return 0
	}
	bound, old := tail.Bound, p.olderDisk(ctx)
	if old == nil || old.State.Root.Version != view.Root.Version {
		return bound
	}
	if old.State.Witness && old.Open.Synced >= tail.Acked {
		bound = min(bound, old.Open.Synced)
	}
	if old.State.AckBound >= tail.Acked {
		bound = min(bound, old.State.AckBound)
	}
	return bound
}

// olderDisk returns the report of the shard's older copy, or nil if there is none in reach.
func (p *pass) olderDisk(ctx context.Context) (old *quorum.Report) {
	volume, index := p.order.Volume, p.order.Shard
	if p.clients[index] == nil {
		return nil
	}
	p.each(ctx, format.ShardSet(0).With(index), peer.CallTimeout, func(ctx context.Context, _ int) error {
		m, err := p.clients[index].Inspect(ctx, peer.InspectRequest(volume.ID, index, false))
		if err == nil {
			old, err = peer.ReportOf(m, volume, index)
		}
		return err
	})
	return old
}
