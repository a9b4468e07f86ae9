package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"time"

	"github.com/codedvolume/codedvolume/internal/agent/pacing"
	"github.com/codedvolume/codedvolume/internal/agent/shardstore"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/quorum"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/buffers"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// This file copies a shard that is about to move here. It only reads the source, and tells no other agent.

const (
	// A round asks the source what it has, and copies for at most roundTime. One that has caught up, has failed or
	// yields is followed by a pause, which is short once the copy is about to take over.
	roundTime     = time.Second
	followPause   = 500 * time.Millisecond
	takeOverPause = 50 * time.Millisecond
	// stagedHeaderBytes is how much of a segment one call fetches the headers of.
	stagedHeaderBytes = 8 << 20
	// outrunAfter is how long a copy may work without coming any closer to its source.
	outrunAfter = 5 * time.Minute
)

var (
	errYields    = errors.New("a repair comes first")
	errRoundOver = errors.New("the round is over")
)

// StageOrder asks for a staged copy of a shard.
type StageOrder struct {
	Volume format.Volume
	Shard  int
	Source string
	// BytesPerSecond is how fast the copy gains on its source. Zero means as fast as a repair.
	BytesPerSecond int64
	// TakeOver, unless nil, is the repair that is to adopt the copy.
	TakeOver *Order
}

// staging is the work on one staged copy. It ends when that is adopted or freed.
type staging struct {
	runner              *Runner
	copy                *shardstore.Staged
	rate                pacing.Limiter
	started             time.Time
	copied, transferred atomic.Int64
	// wake ends a pause.
	wake chan struct{}

	// These are guarded by Runner.mu.
	order    StageOrder
	ordered  time.Time
	takeOver *takeOver
	progress stagingProgress

	// The rest belongs to the goroutine.
	source *helpers
	// credit is how much the source has grown, less what has been copied for that. It is not held to the rate, so
	// no writer outruns a copy for the rate's sake, and none makes it cost more than one more member would.
	credit int64
	// busy is set if engines kept the source busy when it last answered, and failed if the last round did.
	busy, failed bool
	// least is the least that has been missing, and advanced is when the copy last got closer or had an excuse.
	least    int64
	advanced time.Time
}

// stagingProgress is how a round has ended.
type stagingProgress struct {
	// measured is set once the source has said what it holds.
	measured           bool
	missingBytes       int64
	caughtUp, yielding bool
	err                error
}

func (st *staging) run(ctx context.Context) {
	defer st.source.close()
	defer st.end()
	st.least, st.advanced = math.MaxInt64, time.Now()
	for ctx.Err() == nil && !st.copy.Closed() {
		order, knocked, last := st.next()
		progress, source := st.round(ctx, order, last)
		st.publish(progress)
		if st.takeOverIfDue(ctx, knocked, progress.caughtUp && !source.Attached) {
			continue
		}
		pause := followPause
		if order.TakeOver != nil && progress.err == nil {
			pause = takeOverPause
		}
		if progress.caughtUp || progress.yielding || progress.err != nil {
			st.sleep(ctx, pause)
		}
	}
}

func (st *staging) sleep(ctx context.Context, d time.Duration) {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-st.wake:
	case <-ctx.Done():
	}
}

// round returns the source's report too, unless it has none.
func (st *staging) round(ctx context.Context, o StageOrder, last stagingProgress) (p stagingProgress, source *quorum.Report) {
	p = stagingProgress{measured: last.measured, missingBytes: last.missingBytes}
	client, source, err := st.inspectSource(ctx, o)
	var gaps []shardstore.Gap
	if err == nil {
		gaps, err = st.copy.Follow(ctx, &source.State.Root, source.Open.Synced)
	}
	if p.err = err; err != nil {
		return p, source
	}
	p.measured, p.missingBytes = true, 0
	for _, gap := range gaps {
		p.missingBytes += int64(gap.To - gap.From)
	}
	if last.measured && !last.yielding && last.err == nil {
		st.credit = min(st.credit+max(0, p.missingBytes-last.missingBytes), p.missingBytes)
	}
	err = st.fillAll(ctx, client, o, gaps, &p.missingBytes)
	p.caughtUp, p.yielding = err == nil, errors.Is(err, errYields)
	switch {
	case p.caughtUp, p.yielding, p.missingBytes < st.least:
		st.least, st.advanced = p.missingBytes, time.Now()
	case time.Since(st.advanced) > outrunAfter:
		p.err = errors.New("the volume is written faster than this disk can copy it")
	}
	// A segment that fails once may have just been cleaned.
	failed := !p.caughtUp && !p.yielding && !errors.Is(err, errRoundOver)
	if failed && st.failed {
		p.err = err
	}
	st.failed = failed
	return p, source
}

func (st *staging) inspectSource(ctx context.Context, o StageOrder) (agentpb.AgentClient, *quorum.Report, error) {
	clients, err := st.source.connect([]string{o.Source})
	if err != nil {
		return nil, nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, peer.CallTimeout)
	defer cancel()
	m, err := clients[0].Inspect(ctx, peer.InspectRequest(o.Volume.ID, o.Shard, true))
	if err != nil {
		return nil, nil, fmt.Errorf("its source fails: %s", peer.Reason(err))
	}
	report, err := peer.ReportOf(m, o.Volume, o.Shard)
	return clients[0], report, err
}

// fillAll copies for one round, goes on past a gap that fails, and takes what it has synced off missingBytes.
func (st *staging) fillAll(ctx context.Context, source agentpb.AgentClient, o StageOrder, gaps []shardstore.Gap, missingBytes *int64) (failure error) {
	until := time.Now().Add(roundTime)
	for i, gap := range gaps {
		if i > 0 && time.Now().After(until) {
			return cmp.Or(failure, errRoundOver)
		}
		end, err := st.fill(ctx, source, o, gap, until)
		if syncErr := st.copy.Sync(context.WithoutCancel(ctx), gap.Segment); syncErr != nil {
			return syncErr
		}
		*missingBytes -= int64(end - gap.From)
		st.copied.Add(int64(end - gap.From))
		if errors.Is(err, errYields) || errors.Is(err, errRoundOver) || st.copy.Closed() {
			return cmp.Or(failure, err)
		}
		failure = cmp.Or(failure, err)
	}
	return failure
}

// fill returns how far it got.
func (st *staging) fill(ctx context.Context, source agentpb.AgentClient, o StageOrder, gap shardstore.Gap, until time.Time) (end uint32, err error) {
	var headers []format.Header
	for end = gap.From; end < gap.To; {
		switch {
		case end > gap.From && time.Now().After(until):
			return end, errRoundOver
		case o.TakeOver == nil && st.runner.repairing():
			return end, errYields
		case st.runner.agent.Low():
			return end, errors.New("its disk is full")
		}
		if len(headers) == 0 {
			if headers, err = stagedHeaders(ctx, source, o, gap.Segment, end, min(gap.To, end+stagedHeaderBytes)); err != nil {
				return end, err
			}
		}
		var b batch
		b, headers = nextBatch(headers)
		if err := st.throttle(ctx, o, int64(b.to-b.from)); err != nil {
			return end, err
		}
		if err := st.fetch(ctx, source, o, gap.Segment, b); err != nil {
			return end, err
		}
		end = b.to
	}
	return end, nil
}

func stagedHeaders(ctx context.Context, source agentpb.AgentClient, o StageOrder, id format.SegmentID, from, to uint32) ([]format.Header, error) {
	ctx, cancel := context.WithTimeout(ctx, bulkTimeout)
	defer cancel()
	m, err := source.Headers(ctx, &agentpb.HeadersRequest{
		VolumeId: o.Volume.ID[:], Shard: uint32(o.Shard), Segment: peer.SegmentMessage(id), From: from, To: to,
	})
	if err != nil {
		return nil, fmt.Errorf("its source fails: %s", peer.Reason(err))
	}
	headers := format.DecodeHeaders(&o.Volume, id, from, to, m.GetHeaders())
	if len(headers) == 0 {
		return nil, fmt.Errorf("its source has no record at offset %d of segment %s", from, id)
	}
	return headers, nil
}

// throttle holds a copy with no rate of its own to what a repair gets. One that is about to take over has little left.
func (st *staging) throttle(ctx context.Context, o StageOrder, bytes int64) error {
	free := min(st.credit, bytes)
	st.credit -= free
	if o.TakeOver != nil {
		return nil
	}
	s, owed := st.runner, int(bytes-free)
	if (st.busy || s.agent.Demand.Busy(time.Now())) && !st.rate.Limits() && !s.rate.Limits() {
		return s.yieldingRate.Wait(ctx, owed)
	}
	return cmp.Or(st.rate.Wait(ctx, owed), s.rate.Wait(ctx, owed))
}

// fetch copies a batch, which it checks against the engine's checksums.
func (st *staging) fetch(ctx context.Context, source agentpb.AgentClient, o StageOrder, id format.SegmentID, b batch) error {
	call, cancel := context.WithTimeout(ctx, bulkTimeout)
	defer cancel()
	m, err := source.Project(call, &agentpb.ProjectRequest{
		VolumeId: o.Volume.ID[:], Shard: uint32(o.Shard), Segment: peer.SegmentMessage(id), From: b.from, To: b.to,
		Whole: true, Staging: true, Yields: o.TakeOver == nil,
	})
	defer buffers.Put(m.GetData())
	switch st.busy = m.GetBusy(); {
	case err != nil:
		return fmt.Errorf("its source fails: %s", peer.Reason(err))
	case m.GetDeclined():
		return errYields
	case len(m.GetData()) != b.shardBytes:
		return errHelpersFailed
	}
	records, err := b.records(o.Shard, m.GetData())
	if err != nil {
		return err
	}
	return st.copy.Append(ctx, id, records)
}
