// Package repair rebuilds what an agent's shard lacks, from the other shards of its volume.
//
// A repair is a run of passes (repair.go). Each pass asks the others what the log consists of (survey.go),
// mends bad blocks (mend.go) and fills the gaps (fill.go). It rebuilds a batch of records at a time (rebuild.go),
// by the cheapest method that works: a copy of the shard's older disk (copy.go), MSR repair from small
// projections of all other shards (msr.go), decoding from k whole ones (decode.go), or decoding from whichever
// blocks are intact (blocks.go). What even that cannot give back is left as a hole (holes.go).
//
// A shard that moves is copied first, while it goes on serving (staging.go). A repair then adopts the copy (takeover.go,
// inherit.go).
package repair

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/codedvolume/codedvolume/internal/agent/pacing"
	"github.com/codedvolume/codedvolume/internal/agent/shardstore"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/plain"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

const (
	// A repair gives up after so many passes that fail and rebuild nothing, or so many passes in all.
	maxFailedPasses = 4
	maxPasses       = 60
	passPause       = 250 * time.Millisecond
	// joinPasses is how long a whole shard waits for an attached engine to write to it. Were the repair to
	// end before that, the few records in between would take another, which would be reported in its place.
	joinPasses = 20
)

// Agent is all that repairs see of the agent that runs them.
type Agent struct {
	Store *shardstore.Store
	Dial  peer.Dialer
	Log   *slog.Logger
	// Report describes one of its shards, as it would to another agent.
	Report func(*shardstore.Shard) *agentpb.ShardReport
	// Full reports whether its disk has no room left for rebuilding.
	Full func() bool
	// Low reports whether that disk is into its reserve.
	Low func() bool
	// Demand says whether engines keep it busy.
	Demand *pacing.Demand
	// BytesPerSecond limits the traffic of all repairs together, unless it is zero.
	BytesPerSecond int64
}

// Order asks for the whole of a shard.
type Order struct {
	Volume format.Volume
	Shard  int
	// Agents lists addresses by shard, with "" where there is none. Source, if set, has an older copy.
	Agents []string
	Source string
	// MinEpoch is an epoch known to have been granted.
	MinEpoch       uint64
	BytesPerSecond int64
	// CatchUp is set by an engine. Its order leaves a running repair as it is, and never enrols a disk.
	CatchUp bool
	// TakeOver is set if it is a staged copy's, and ForBalance if that move only evens out the cluster.
	TakeOver, ForBalance bool
}

// Runner runs an agent's repairs, at most one for each volume. It is safe for concurrent use.
type Runner struct {
	agent              Agent
	rate, yieldingRate pacing.Limiter
	batches            *semaphore.Weighted
	spareWorkers       chan struct{}

	ctx     context.Context //nolint:containedctx // The life of the repairs.
	stop    context.CancelFunc
	running sync.WaitGroup

	mu       sync.Mutex
	repairs  map[format.VolumeID]*repair
	stagings map[format.VolumeID]*staging
	// active counts the repairs that run, and helped is when the agent last helped one.
	active int
	helped time.Time
}

// NewRunner returns a runner with no repairs.
func NewRunner(agent Agent) *Runner {
	s := &Runner{
		agent: agent, rate: pacing.NewLimiter(agent.BytesPerSecond), yieldingRate: pacing.NewLimiter(yieldingBytesPerSecond),
		batches: semaphore.NewWeighted(concurrentBatches), spareWorkers: make(chan struct{}, spareWorkers),
		repairs: map[format.VolumeID]*repair{}, stagings: map[format.VolumeID]*staging{},
	}
	s.ctx, s.stop = context.WithCancel(context.Background())
	s.running.Go(s.keepExpiring)
	return s
}

// Close ends all repairs, and waits for them.
func (s *Runner) Close() {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.running.Wait()
}

// repair is one run of passes over a shard, until a pass finds it whole.
type repair struct {
	rate pacing.Limiter
	// waiting is held by the worker that waits for the limits.
	waiting    *semaphore.Weighted
	attendance attendance
	stop       context.CancelFunc
	// enrolled closes once the disk has the shard, passed after the first pass, and done when the repair has ended.
	enrolled, passed, done chan struct{}

	projected, decoded, copied, transferred atomic.Int64
	// heldShard is set once the disk has been the shard's holder under the present order. If another then
	// replaces it, the order is out of date. Were it to claim again, two disks would take the shard in turns.
	heldShard atomic.Bool
	// begun belongs to the passes. It is nil unless one has left such a claim half done.
	begun *begunClaim

	// These are guarded by Runner.mu.
	order Order
	// renewed is set by an order that came during a pass, which therefore cannot be the last.
	renewed           bool
	stopPass          context.CancelFunc
	started, finished time.Time
	err               error
	// earlier is the last repair before this one that succeeded and rebuilt anything.
	earlier *agentpb.RepairReport
	// holesTried is set once a pass has gone over the holes under the present order.
	holesTried bool
	trial      holeTrial
	tail       tailTrial
}

// newRepair returns the repair that follows last, which may be nil.
func newRepair(o Order, last *repair) *repair {
	r := &repair{
		rate: pacing.NewLimiter(o.BytesPerSecond), waiting: semaphore.NewWeighted(1), stopPass: func() {}, order: o, started: time.Now(),
		enrolled: make(chan struct{}), passed: make(chan struct{}), done: make(chan struct{}), earlier: last.earlierReport(),
	}
	if last != nil {
		if r.trial, r.tail = last.trial, last.tail; last.err == nil && last.rebuilt() > 0 {
			r.earlier = last.report()
		}
	}
	return r
}

func (r *repair) running() bool { return r != nil && r.finished.IsZero() }

func (r *repair) rebuilt() int64 { return r.projected.Load() + r.decoded.Load() + r.copied.Load() }

func (r *repair) report() *agentpb.RepairReport {
	if r == nil {
		return nil
	}
	m := &agentpb.RepairReport{
		Running: r.running(), StartedUnixNano: r.started.UnixNano(), TransferredBytes: r.transferred.Load(),
		ProjectedBytes: r.projected.Load(), DecodedBytes: r.decoded.Load(), CopiedBytes: r.copied.Load(), Source: r.order.Source,
		TriedSources: r.trial.sources, ForBalance: r.order.ForBalance,
	}
	if !r.running() {
		m.FinishedUnixNano = r.finished.UnixNano()
	}
	if r.err != nil {
		// A name that is not UTF-8 would keep the whole status from being encoded.
		m.Error = plain.Text(r.err.Error())
	}
	return m
}

func (r *repair) earlierReport() *agentpb.RepairReport {
	if r == nil {
		return nil
	}
	return r.earlier
}

// Reports describes a volume's running or last repair, and the last before it that succeeded and rebuilt
// anything. Either may be nil.
func (s *Runner) Reports(id format.VolumeID) (last, earlier *agentpb.RepairReport) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.repairs[id].report(), s.repairs[id].earlierReport()
}

// Copying reports whether a repair of a volume is running that has an older disk to copy from.
func (s *Runner) Copying(id format.VolumeID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := s.repairs[id]
	return r.running() && r.order.Source != ""
}

// Start starts a repair, or redirects the one that is running. If the disk is blank, it returns once that
// has the shard, however empty. Its errors have a gRPC status.
func (s *Runner) Start(ctx context.Context, o Order, blank bool) error {
	r, err := s.startRepair(o)
	if err == nil && blank {
		err = r.awaitEnrolment(ctx)
	}
	return err
}

func (r *repair) awaitEnrolment(ctx context.Context) error {
	select {
	case <-r.enrolled:
	case <-r.done:
	case <-ctx.Done():
		return status.FromContextError(ctx.Err()).Err()
	}
	select {
	case <-r.enrolled:
		return nil
	default:
		return status.Error(codes.FailedPrecondition, r.err.Error())
	}
}

func (s *Runner) startRepair(o Order) (*repair, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		return nil, status.Error(codes.Unavailable, "the agent is stopping")
	}
	r := s.repairs[o.Volume.ID]
	if r.running() {
		return r, r.redirect(o)
	}
	ctx, stop := context.WithCancel(s.ctx)
	r = newRepair(o, r)
	r.stop = stop
	s.creditStaging(r)
	s.repairs[o.Volume.ID] = r
	s.active++
	s.running.Go(func() { s.runRepair(ctx, r) })
	return r, nil
}

func (r *repair) redirect(o Order) error {
	if o.Shard != r.order.Shard {
		return status.Errorf(codes.FailedPrecondition, "this agent is repairing shard %d of volume %s", r.order.Shard, o.Volume.Name)
	}
	if !o.CatchUp {
		if o.Source != r.order.Source || !slices.Equal(o.Agents, r.order.Agents) {
			r.stopPass()
		}
		r.order, r.renewed, r.holesTried = o, true, false
		r.heldShard.Store(false)
		r.rate.Set(o.BytesPerSecond)
	}
	return nil
}

// Abandon ends a volume's repair and forgets it.
func (s *Runner) Abandon(ctx context.Context, id format.VolumeID) error {
	s.mu.Lock()
	r := s.repairs[id]
	s.mu.Unlock()
	if r == nil {
		return nil
	}
	r.stop()
	select {
	case <-r.done:
	case <-ctx.Done():
		return ctx.Err()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.repairs[id] == r {
		delete(s.repairs, id)
	}
	return nil
}

var errOutrun = errors.New("the attached engine keeps writing without this agent: give the engine its address")

func (s *Runner) runRepair(ctx context.Context, r *repair) {
	defer close(r.done)
	defer r.stop()
	helpers := newHelpers(s.agent.Dial, &r.transferred)
	defer helpers.close()
	failures, waited, wasAttached := 0, 0, false
	for passes := 1; ; passes++ {
		passCtx, stopPass := context.WithCancel(ctx)
		s.mu.Lock()
		p := pass{runner: s, repair: r, order: r.order, helpers: helpers, retry: failures > 0, tryHoles: !r.holesTried}
		r.stopPass, r.renewed = stopPass, false
		s.mu.Unlock()
		before := r.rebuilt()
		whole, err := p.run(passCtx)
		if passes == 1 {
			close(r.passed)
		}
		if whole && p.order.Source != "" {
			p.tried = sourceName(p.order.Source, p.olderDisk(passCtx))
		}
		stopPass()
		s.mu.Lock()
		r.holesTried = r.holesTried || p.triedHoles && !r.renewed
		s.mu.Unlock()
		if failures++; err == nil || r.rebuilt() > before {
			failures = 0
		}
		if err == nil && !whole {
			err = errOutrun
		}
		// An engine is out of sight for a moment when it reconnects to drop the older disk.
		if whole && !p.joined && (p.attached || wasAttached) && waited < joinPasses {
			whole, waited = false, waited+1
		}
		wasAttached = p.attached
		hopeless := failures >= maxFailedPasses && r.begun == nil || passes >= maxPasses || ctx.Err() != nil
		if (whole || hopeless) && s.finishRepair(r, err, hopeless, &p) {
			return
		}
		if failures > 0 || !p.joined && passes > 1 {
			_ = peer.Sleep(ctx, passPause) // The next pass sees that ctx has ended.
		}
	}
}

// finishRepair ends a repair, unless a new order wants another pass and force is not set.
func (s *Runner) finishRepair(r *repair, err error, force bool, last *pass) bool {
	var holes []format.Hole
	shard := last.shard
	if shard != nil {
		holes = shard.Summary().Holes
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if r.renewed && !force {
		return false
	}
	s.active--
	r.finished, r.err, r.trial = time.Now(), err, r.trial.next(holes)
	r.trial.add(last.tried)
	select {
	case <-r.enrolled:
	default:
		// A blank disk has no shard to report it with. Its caller gets the error.
		if shard == nil {
			delete(s.repairs, r.order.Volume.ID)
		}
	}
	log := s.agent.Log.With("volume", r.order.Volume.Name, "shard", r.order.Shard, "rebuilt", r.rebuilt(), "transferred", r.transferred.Load())
	switch {
	case err != nil:
		log.Warn("a repair failed", "error", err)
	case len(holes) > 0:
		log.Warn("the shard has all that can be decoded, and some blocks are beyond that", "decoded", r.decoded.Load())
	default:
		log.Info("the shard is whole", "decoded", r.decoded.Load())
	}
	return true
}
