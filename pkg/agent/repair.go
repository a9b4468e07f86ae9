package agent

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/codedvolume/codedvolume/internal/agent/shardstore"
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

// order is what a repair has been asked to do.
type order struct {
	RepairRequest
	catchUp bool
}

// repair is one run of passes over a shard, until a pass finds it whole.
type repair struct {
	rate *rate.Limiter
	stop context.CancelFunc
	// enrolled closes once the disk has the shard, and done when the repair has ended.
	enrolled, done chan struct{}

	projected, decoded, copied, transferred atomic.Int64

	// These are guarded by service.mu.
	order order
	// renewed is set by an order that came during a pass, which therefore cannot be the last.
	renewed           bool
	stopPass          context.CancelFunc
	started, finished time.Time
	err               error
	// earlier is the last repair before this one that succeeded and rebuilt anything.
	earlier *agentpb.RepairReport
}

func (r *repair) running() bool { return r != nil && r.finished.IsZero() }

func (r *repair) rebuilt() int64 { return r.projected.Load() + r.decoded.Load() + r.copied.Load() }

func (r *repair) report() *agentpb.RepairReport {
	if r == nil {
		return nil
	}
	m := &agentpb.RepairReport{
		Running: r.running(), StartedUnixNano: r.started.UnixNano(), TransferredBytes: r.transferred.Load(),
		ProjectedBytes: r.projected.Load(), DecodedBytes: r.decoded.Load(), CopiedBytes: r.copied.Load(),
	}
	if !r.running() {
		m.FinishedUnixNano = r.finished.UnixNano()
	}
	if r.err != nil {
		m.Error = r.err.Error()
	}
	return m
}

func (r *repair) earlierReport() *agentpb.RepairReport {
	if r == nil {
		return nil
	}
	return r.earlier
}

func (s *service) Repair(ctx context.Context, m *agentpb.RepairRequest) (*agentpb.RepairResponse, error) {
	v, err := describedVolume(m)
	if err != nil {
		return nil, err
	}
	if len(m.GetAgents()) != v.Shards() {
		return nil, invalid(fmt.Errorf("volume %s has %d shards, and %d agents are listed", v.Name, v.Shards(), len(m.GetAgents())))
	}
	o := order{RepairRequest{v, int(m.GetShard()), m.GetAgents(), m.GetSource(), m.GetMinEpoch(), m.GetBytesPerSecond()}, m.GetCatchUp()}
	shard, err := s.presentShard(ctx, m)
	blank := status.Code(err) == codes.NotFound
	if err == nil {
		err = asStatus(shard.Is(v, o.Shard))
	}
	if err != nil && (!blank || o.catchUp) {
		return nil, err
	}
	if o.catchUp && !lacksAnything(shard) {
		return &agentpb.RepairResponse{}, nil
	}
	r, err := s.startRepair(o)
	if err == nil && blank {
		err = s.awaitEnrolment(ctx, r)
	}
	return &agentpb.RepairResponse{}, err
}

func lacksAnything(shard *shardstore.Shard) bool {
	sum := shard.Summary()
	return sum.MissingBytes > 0 || len(sum.Damaged) > 0
}

func (s *service) awaitEnrolment(ctx context.Context, r *repair) error {
	select {
	case <-r.enrolled:
	case <-r.done:
	case <-ctx.Done():
		return asStatus(ctx.Err())
	}
	select {
	case <-r.enrolled:
		return nil
	default:
		return status.Error(codes.FailedPrecondition, r.err.Error())
	}
}

func (s *service) startRepair(o order) (*repair, error) {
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
	earlier := r.earlierReport()
	if r != nil && r.err == nil && r.rebuilt() > 0 {
		earlier = r.report()
	}
	r = &repair{
		earlier: earlier,
		rate:    newLimiter(o.BytesPerSecond), stop: stop, stopPass: func() {}, order: o, started: time.Now(),
		enrolled: make(chan struct{}), done: make(chan struct{}),
	}
	s.repairs[o.Volume.ID] = r
	s.background.Go(func() { s.runRepair(ctx, r) })
	return r, nil
}

func (r *repair) redirect(o order) error {
	if o.Shard != r.order.Shard {
		return status.Errorf(codes.FailedPrecondition, "this agent is repairing shard %d of volume %s", r.order.Shard, o.Volume.Name)
	}
	if !o.catchUp {
		if o.Source != r.order.Source || !slices.Equal(o.Agents, r.order.Agents) {
			r.stopPass()
		}
		r.order, r.renewed = o, true
		r.rate.SetLimit(limit(o.BytesPerSecond))
	}
	return nil
}

// abandonRepair ends a volume's repair and forgets it.
func (s *service) abandonRepair(ctx context.Context, id VolumeID) error {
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

func (s *service) runRepair(ctx context.Context, r *repair) {
	defer close(r.done)
	defer r.stop()
	helpers := newHelpers(s.dial, &r.transferred)
	defer helpers.close()
	failures, waited, wasAttached := 0, 0, false
	for passes := 1; ; passes++ {
		passCtx, stopPass := context.WithCancel(ctx)
		s.mu.Lock()
		p := pass{service: s, repair: r, order: r.order, helpers: helpers, retry: failures > 0}
		r.stopPass, r.renewed = stopPass, false
		s.mu.Unlock()
		before := r.rebuilt()
		whole, err := p.run(passCtx)
		stopPass()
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
		hopeless := failures >= maxFailedPasses || passes >= maxPasses || ctx.Err() != nil
		if (whole || hopeless) && s.finishRepair(r, err, hopeless) {
			return
		}
		if failures > 0 || !p.joined && passes > 1 {
			_ = peer.Sleep(ctx, passPause) // The next pass sees that ctx has ended.
		}
	}
}

// finishRepair ends a repair, unless a new order wants another pass and force is not set.
func (s *service) finishRepair(r *repair, err error, force bool) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if r.renewed && !force {
		return false
	}
	r.finished, r.err = time.Now(), err
	select {
	case <-r.enrolled:
	default:
		delete(s.repairs, r.order.Volume.ID)
	}
	log := s.log.With("volume", r.order.Volume.Name, "shard", r.order.Shard, "rebuilt", r.rebuilt(), "transferred", r.transferred.Load())
	if err != nil {
		log.Warn("a repair failed", "error", err)
	} else {
		log.Info("the shard is whole", "decoded", r.decoded.Load())
	}
	return true
}
