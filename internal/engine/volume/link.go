package volume

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/quorum"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// link is the way to one shard at one address. It keeps a session going for as long as it can.
type link struct {
	shard   int
	address string
	// client is nil if there is no address, or it cannot be dialled.
	client agentpb.AgentClient
	ctx    context.Context //nolint:containedctx // It ends when the address is replaced.
	close  func()

	// These are guarded by Volume.mu.
	session *session
	// trouble says why there is no session.
	trouble string
	// An agent that answers but keeps failing rests for longer each time.
	rest      time.Duration
	restUntil time.Time
}

// relink replaces the links whose address has changed, and returns the new ones. The caller holds mu.
func (v *Volume) relink(addresses []string) (fresh []*link) {
	for shard, address := range addresses {
		old := v.links[shard]
		if v.Err() != nil || old != nil && old.address == address {
			continue
		}
		if old != nil {
			if address != "" && old.session != nil && !old.session.dead {
				old.session.moved = true
				v.roots.handover.notice(time.Now())
			}
			v.endSession(old.session, fmt.Errorf("the shard has moved to %q", address))
			v.goroutines.Go(old.close)
		}
		v.links[shard] = v.newLink(shard, address)
		v.reader.fetchers[shard].setSource(v.links[shard].source())
		fresh = append(fresh, v.links[shard])
	}
	return fresh
}

func (v *Volume) newLink(shard int, address string) *link {
	l := &link{shard: shard, address: address, trouble: "it has no agent"}
	var stop context.CancelFunc
	l.ctx, stop = context.WithCancel(v.life)
	l.close = stop
	if address == "" {
		return l
	}
	conn, err := v.dial(address)
	if err != nil {
		l.trouble = err.Error()
		return l
	}
	l.client, l.trouble = agentpb.NewAgentClient(conn), "it has not answered yet"
	l.close = sync.OnceFunc(func() {
		stop()
		_ = conn.Close() // Every call has just been cancelled.
	})
	return l
}

// source returns nil if the link has no client.
func (l *link) source() source {
	if l.client == nil {
		return nil
	}
	return peer.NewReader(l.ctx, l.client)
}

func (v *Volume) fenceRequest(shard int, grant format.Grant, reserve bool) *agentpb.FenceRequest {
	return &agentpb.FenceRequest{VolumeId: v.info.ID[:], Shard: uint32(shard), Grant: peer.GrantMessage(grant), Reserve: reserve}
}

// startLink starts a link's goroutine, with a session at once if its agent has just been fenced. The
// caller holds mu.
func (v *Volume) startLink(l *link, fenced *quorum.Report) {
	if l.client == nil {
		return
	}
	v.reader.fetchers[l.shard].setDown(true)
	s := v.admit(l, fenced)
	v.goroutines.Go(func() { v.keepLink(l, s) })
}

func (v *Volume) keepLink(l *link, s *session) {
	var delay time.Duration
	for {
		if s != nil {
			if v.serve(s); time.Since(s.started) > maxRetryDelay {
				delay = 0
			}
		}
		if peer.Sleep(l.ctx, delay) != nil {
			return
		}
		s, delay = v.connect(l), nextDelay(delay)
	}
}

// connect fences an agent and returns its session, or nil.
func (v *Volume) connect(l *link) *session {
	ctx, cancel := context.WithTimeout(l.ctx, streamTimeout)
	defer cancel()
	m, err := l.client.Fence(ctx, v.fenceRequest(l.shard, v.grant, false))
	var report *quorum.Report
	if err == nil {
		report, err = peer.ReportOf(m, v.info, l.shard)
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if err != nil {
		v.noteTrouble(l, err)
		return nil
	}
	return v.admit(l, report)
}

func (v *Volume) noteTrouble(l *link, err error) {
	if peer.IsFenced(err) {
		v.end(ErrFenced)
	}
	l.trouble = peer.Reason(err)
	v.notify()
}

// admit starts a session with an agent that has granted the epoch. The caller holds mu.
func (v *Volume) admit(l *link, report *quorum.Report) *session {
	if report == nil || v.links[l.shard] != l {
		return nil
	}
	if err := v.recovered.check(report, v.grant.Epoch); err != nil {
		v.end(err)
		return nil
	}
	format.MergeMembers(v.claims, report.State.Claims)
	l.session = newSession(l, report.State.Self)
	v.reader.fetchers[l.shard].setDown(false)
	v.notify()
	return l.session
}
