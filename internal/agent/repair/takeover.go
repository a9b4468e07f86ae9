package repair

import (
	"context"
	"fmt"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/codedvolume/codedvolume/internal/agent/pacing"
	"github.com/codedvolume/codedvolume/internal/agent/shardstore"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/plain"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// This file takes the orders for staged copies, and turns a copy into the shard.
//
// A claim stops the engine's writes until it has this agent's address, and that may be slow to come. So the claim
// waits for the engine, whose first call here sets it off. That call is answered once the shard is whole. Until then
// the engine acknowledges nothing, so the older disk has all that this one lacks.

const (
	// takeOverPatience is how long an engine's call waits. It is well within the engine's own wait for a handover.
	takeOverPatience = 6 * time.Second
	// freshOrder is how long an order lets a copy take over unasked, when its source has no engine.
	freshOrder = 30 * time.Second
	// stagedLease is how long a copy outlives its last order, as when the manager has gone back to an older build.
	stagedLease = time.Hour
	// helpGap is the longest that a repair is taken to leave between two calls to a helper.
	helpGap = 3 * time.Second
)

// takeOver is one attempt at that.
type takeOver struct {
	// knocked is set once an engine has called. It is guarded by Runner.mu.
	knocked bool
	// ended closes when the shard is whole, or the attempt has failed.
	ended chan struct{}
}

// Stage starts a staged copy, or gives the one that is running a new order.
func (s *Runner) Stage(ctx context.Context, o StageOrder) error {
	staged, err := s.agent.Store.Stage(ctx, o.Volume, o.Shard)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		return status.Error(codes.Unavailable, "the agent is stopping")
	}
	st := s.stagings[o.Volume.ID]
	if st == nil || st.copy != staged {
		st = &staging{runner: s, copy: staged, rate: pacing.NewLimiter(0), started: time.Now(), wake: make(chan struct{}, 1)}
		st.source, s.stagings[o.Volume.ID] = newHelpers(s.agent.Dial, &st.transferred), st
		s.running.Go(func() { st.run(s.ctx) })
	}
	// An order that was delayed does not take back a later one to take over.
	if o.TakeOver == nil && st.takeOver != nil {
		return nil
	}
	st.order, st.ordered = o, time.Now()
	st.rate.Set(o.BytesPerSecond)
	if o.TakeOver != nil && st.takeOver == nil {
		st.takeOver = &takeOver{ended: make(chan struct{})}
		st.rouse()
	}
	return nil
}

func (st *staging) rouse() {
	select {
	case st.wake <- struct{}{}:
	default:
	}
}

// next returns what a round goes by.
func (st *staging) next() (o StageOrder, knocked bool, last stagingProgress) {
	st.runner.mu.Lock()
	defer st.runner.mu.Unlock()
	return st.order, st.takeOver != nil && st.takeOver.knocked, st.progress
}

func (st *staging) publish(p stagingProgress) {
	st.runner.mu.Lock()
	defer st.runner.mu.Unlock()
	st.progress = p
}

func (st *staging) end() {
	st.runner.mu.Lock()
	defer st.runner.mu.Unlock()
	if st.endTakeOver(); st.runner.stagings[st.copy.ID] == st {
		delete(st.runner.stagings, st.copy.ID)
	}
}

// endTakeOver lets a waiting engine go on. The caller holds Runner.mu.
func (st *staging) endTakeOver() {
	if st.takeOver != nil {
		close(st.takeOver.ended)
	}
	st.takeOver, st.order.TakeOver = nil, nil
}

// takeOverIfDue runs the first pass of the repair that adopts the copy, and reports whether it did.
func (st *staging) takeOverIfDue(ctx context.Context, knocked, sourceIdle bool) bool {
	s := st.runner
	s.mu.Lock()
	order, fresh := st.order.TakeOver, time.Since(st.ordered) < freshOrder
	s.mu.Unlock()
	if order == nil || st.copy.Closed() || !knocked && (!sourceIdle || !fresh) {
		return false
	}
	r, err := s.startRepair(*order)
	if err == nil {
		select {
		case <-r.passed:
		case <-ctx.Done():
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	st.endTakeOver()
	return true
}

// AwaitTakeOver is called before an engine is granted its epoch. If a staged copy has been waiting for that, it
// returns once the copy is the whole shard, or that takes too long.
func (s *Runner) AwaitTakeOver(ctx context.Context, id format.VolumeID, shard int) {
	s.mu.Lock()
	st := s.stagings[id]
	if st == nil || st.takeOver == nil || st.copy.Index != shard {
		s.mu.Unlock()
		return
	}
	ended := st.takeOver.ended
	st.takeOver.knocked = true
	s.mu.Unlock()
	st.rouse()
	timer := time.NewTimer(takeOverPatience)
	defer timer.Stop()
	select {
	case <-ended:
	case <-timer.C:
	case <-ctx.Done():
	}
}

// Unstage frees a staged copy, unless a repair is about to adopt it. So a disk that may be claiming a shard always shows that.
func (s *Runner) Unstage(ctx context.Context, id format.VolumeID) error {
	s.mu.Lock()
	adopting := s.repairs[id].running()
	s.mu.Unlock()
	if adopting && s.agent.Store.Staged(id) != nil {
		return fmt.Errorf("%w: a repair is adopting the staged copy, so ask again", shardstore.ErrConflict)
	}
	return s.agent.Store.Unstage(ctx, id)
}

// creditStaging has a repair report the work on the copy that it is about to adopt as its own. The caller holds mu.
func (s *Runner) creditStaging(r *repair) {
	if st := s.stagings[r.order.Volume.ID]; st != nil && st.copy.Index == r.order.Shard && !st.copy.Closed() {
		r.started = st.started
		r.copied.Store(st.copied.Load())
		r.transferred.Store(st.transferred.Load())
	}
}

// StagedReports describes some of the store's staged copies.
func (s *Runner) StagedReports(copies []*shardstore.Staged) (reports []*agentpb.StagedReport) {
	for _, c := range copies {
		m := &agentpb.StagedReport{VolumeId: c.ID[:], Shard: uint32(c.Index), StoredBytes: c.StoredBytes()}
		s.mu.Lock()
		if st := s.stagings[c.ID]; st != nil && st.copy == c {
			p := st.progress
			m.Source, m.MissingBytes, m.CaughtUp, m.Yielding, m.TakingOver = st.order.Source, p.missingBytes, p.caughtUp, p.yielding, st.takeOver != nil
			if p.err != nil {
				m.Error = plain.Text(fmt.Sprintf("%.500s", p.err))
			}
		}
		s.mu.Unlock()
		reports = append(reports, m)
	}
	return reports
}

// repairing reports whether the agent runs or helps a repair.
func (s *Runner) repairing() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.active > 0 || time.Since(s.helped) < helpGap
}

// Admit reports whether a helper is to serve a request now. Staged copies wait while repairs need its disk.
func (s *Runner) Admit(r *agentpb.ProjectRequest) bool {
	if r.GetStaging() {
		return !r.GetYields() || !s.repairing()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.helped = time.Now()
	return true
}

// keepExpiring frees the staged copies that nobody has asked for in a long time.
func (s *Runner) keepExpiring() {
	for peer.Sleep(s.ctx, stagedLease/12) == nil {
		for _, c := range s.agent.Store.Inventory().Staged {
			if time.Since(c.Wanted()) < stagedLease {
				continue
			}
			if err := s.agent.Store.Unstage(s.ctx, c.ID); err != nil {
				s.agent.Log.Warn("a forgotten staged copy cannot be removed", "volume", c.ID, "error", err)
			}
		}
	}
}
