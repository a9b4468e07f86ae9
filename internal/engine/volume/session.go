package volume

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

const (
	// outboxRequests is more than the queue's records and the roots between them can come to.
	outboxRequests = 64
	maxRest        = 30 * time.Second
	// catchUpPause is the time between a catch-up that failed and the next.
	catchUpPause = 10 * time.Second
)

// session is one stream of writes to one disk. The agent does and answers its requests in order.
type session struct {
	link    *link
	shard   int
	self    format.Member
	started time.Time
	outbox  chan *agentpb.WriteRequest
	// check asks for the agent to be inspected now.
	check signal
	ctx   context.Context //nolint:containedctx // It is the stream's.
	stop  context.CancelFunc

	// These are guarded by Volume.mu.
	dead, lacking bool
	// It died of a request that conflicts with what the shard holds, or of the shard's new address.
	conflicted, moved bool
	// sent and acked are the last tickets. While they differ, the agent has been silent since since.
	sent, acked uint64
	since       time.Time
	space       agentpb.Space
}

func newSession(l *link, self format.Member) *session {
	s := &session{link: l, shard: l.shard, self: self, started: time.Now(), outbox: make(chan *agentpb.WriteRequest, outboxRequests), check: newSignal()}
	s.ctx, s.stop = context.WithCancel(l.ctx)
	return s
}

func (s *session) owes() bool { return s.acked < s.sent }

// usable reports whether a session can be in a write set. The caller holds mu.
func (v *Volume) usable(s *session) bool {
	return s != nil && !s.dead && !v.claims[s.shard].Excludes(s.self)
}

// sessions returns the usable sessions. The caller holds mu.
func (v *Volume) sessions() []*session {
	sessions := make([]*session, 0, len(v.links))
	for _, l := range v.links {
		if v.usable(l.session) {
			sessions = append(sessions, l.session)
		}
	}
	return sessions
}

// post queues a request. The caller holds mu.
func (v *Volume) post(s *session, request *agentpb.WriteRequest) {
	if s.dead {
		return
	}
	if len(s.outbox) == cap(s.outbox) {
		v.endSession(s, errLate)
		return
	}
	if ticket := request.GetTicket(); ticket != 0 {
		if !s.owes() {
			s.since = time.Now()
		}
		s.sent = ticket
	}
	request.VolumeId = v.info.ID[:]
	s.outbox <- request
}

// endSession gives up on a session, which may be nil or dead already. The caller holds mu.
func (v *Volume) endSession(s *session, why error) {
	if s == nil || s.dead {
		return
	}
	s.dead, s.conflicted = true, status.Code(why) == codes.FailedPrecondition
	s.stop()
	l := s.link
	if code := status.Code(why); errors.Is(why, errLate) || code == codes.Internal || code == codes.ResourceExhausted || s.conflicted {
		if time.Since(s.started) > 2*maxRest {
			l.rest = 0
		}
		l.restUntil, l.rest = time.Now().Add(l.rest), min(max(2*l.rest, time.Second), maxRest)
	}
	v.reader.fetchers[s.shard].setDown(true)
	if v.Err() == nil {
		v.log.Warn("lost an agent", "shard", s.shard, "address", l.address, "reason", peer.Reason(why))
	}
	v.noteTrouble(l, why)
}

// serve runs a session until it ends.
func (v *Volume) serve(s *session) {
	fail := func(err error) {
		v.mu.Lock()
		defer v.mu.Unlock()
		v.endSession(s, err)
	}
	var helpers sync.WaitGroup
	helpers.Go(func() { fail(v.watch(s)) })
	stream, err := v.openStream(s.ctx, s.link)
	if err == nil {
		helpers.Go(func() { fail(v.receive(s, stream)) })
		transmit(s, stream)
	} else {
		fail(err)
	}
	helpers.Wait()
	// The link keeps its last session, which must not keep records' buffers.
	for len(s.outbox) > 0 {
		<-s.outbox
	}
}

// openStream opens a stream of writes. A failure to send shows, with its cause, at the next Recv.
func (v *Volume) openStream(ctx context.Context, l *link) (agentpb.Agent_WriteClient, error) {
	stream, err := l.client.Write(ctx)
	if err == nil {
		_ = stream.Send(&agentpb.WriteRequest{VolumeId: v.info.ID[:], Shard: uint32(l.shard), Grant: peer.GrantMessage(v.grant)})
	}
	return stream, err
}

func transmit(s *session, stream agentpb.Agent_WriteClient) {
	for {
		select {
		case <-s.ctx.Done():
			return
		case request := <-s.outbox:
			if stream.Send(request) != nil {
				return
			}
		}
	}
}

func (v *Volume) receive(s *session, stream agentpb.Agent_WriteClient) error {
	for {
		response, err := stream.Recv()
		if err != nil {
			return err
		}
		v.acknowledge(s, response)
	}
}

func (v *Volume) acknowledge(s *session, response *agentpb.WriteResponse) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if s.dead {
		return
	}
	// A refusal answers its ticket too, so it must stop advance before that ticket counts.
	if open := v.roots.open; open != nil && response.GetFrozenSegment() == open.ID.Number {
		v.roots.frozen = true
	}
	s.acked, s.since, s.space = min(max(s.acked, response.GetTicket()), s.sent), time.Now(), response.GetSpace()
	v.advance()
	v.notify()
}

// watch inspects an agent now and then. It notices one that has gone while nothing is written, and has
// a member catch up on what it missed or found damaged.
func (v *Volume) watch(s *session) error {
	ticker := time.NewTicker(heartbeat)
	defer ticker.Stop()
	var ordered time.Time
	for {
		select {
		case <-s.ctx.Done():
			return s.ctx.Err()
		case <-ticker.C:
		case <-s.check:
		}
		if err := v.inspect(s, &ordered); err != nil {
			return err
		}
	}
}

func (v *Volume) inspect(s *session, ordered *time.Time) error {
	ctx, cancel := context.WithTimeout(s.ctx, peer.CallTimeout)
	defer cancel()
	m, err := s.link.client.Inspect(ctx, &agentpb.InspectRequest{VolumeId: v.info.ID[:], Shard: uint32(s.shard)})
	if err != nil {
		return err
	}
	report, err := peer.ReportOf(m, v.info, s.shard)
	if err != nil {
		return err
	}
	if report.State.Self != s.self {
		return errors.New("its disk has been enrolled anew")
	}
	v.mu.Lock()
	format.MergeMembers(v.claims, report.State.Claims)
	s.space, s.lacking = m.GetSpace(), report.Lacking
	member := slices.Contains(v.roots.writeSet, s)
	addresses := make([]string, len(v.links))
	for shard, l := range v.links {
		addresses[shard] = l.address
	}
	v.notify()
	v.mu.Unlock()

	last := m.GetRepair()
	if !member || !report.Lacking || last.GetRunning() || last.GetError() != "" && time.Since(*ordered) < catchUpPause {
		return nil
	}
	*ordered = time.Now()
	if _, err := s.link.client.Repair(ctx, &agentpb.RepairRequest{
		VolumeId: v.info.ID[:], Volume: format.EncodeVolume(v.info), Shard: uint32(s.shard), Agents: addresses, CatchUp: true,
	}); err != nil && s.ctx.Err() == nil {
		v.log.Warn("an agent did not start to catch up", "shard", s.shard, "reason", peer.Reason(err))
	}
	return nil
}
