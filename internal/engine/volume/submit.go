package volume

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/codedvolume/codedvolume/internal/engine/backoff"
	"github.com/codedvolume/codedvolume/internal/quorum"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

const (
	// submitLimit bounds all of a Submit, which may have to load the volume's index.
	submitLimit = 5 * time.Minute
	// An attach that has not stored a root in this time counts as abandoned. Fencing follows a reservation at once,
	// as a successor does an engine's death, and then the index has to be loaded.
	reservedPatience = quorum.SuccessorPatience
	grantedPatience  = time.Minute
	// detachLimit bounds the end of a brief attach.
	detachLimit = 20 * time.Second
)

var (
	errUnheard = errors.New("its engine has not detached, and no agent hears it, so it may be paused or cut off: " +
		"resume it or, if it is gone for good, attach the volume and stop that again")
	errAttaching = errors.New("another engine is attaching it")
	errDied      = errors.New("its engine has died, and a new one may be about to resume")
	errOldAgents = errors.New("its agents are of an older build, which cannot pass a request to its engine: upgrade them, or detach the volume")
)

// Submit has a request carried out on a volume that no manager runs, and returns nil once a root with the change
// is committed. It goes through the agents to the attached engine. If the volume is detached, or its engine was seen
// to die and no successor comes, Submit attaches it for a moment. It never fences an engine that may be serving
// the volume.
//
// It waits a bounded time for agents, and for an engine that none of them hears. After a failure the change may
// yet be made, so a caller that gives up on a snapshot should drop it.
func Submit(ctx context.Context, config Config, request Request) error {
	c, err := newContact(config)
	if err != nil {
		return err
	}
	defer c.release(ErrClosed)
	s := submission{contact: c, request: request}
	_, _ = rand.Read(s.id[:]) // It never fails.
	ctx, cancel := context.WithTimeout(ctx, submitLimit)
	defer cancel()
	if err := c.persist(ctx, func(time.Duration) error { return s.attempt(ctx) }); err != nil {
		return fmt.Errorf("%s of volume %s: %w", request, c.info.Name, err)
	}
	return nil
}

// submission is the state of a Submit.
type submission struct {
	*contact
	request Request
	id      requestID
	// standing is what the last attempt found, and since when attempts have found it.
	standing standing
	since    time.Time
}

func (s *submission) attempt(ctx context.Context) error {
	answers := s.links.Inspect(ctx, false)
	if now := standingOf(answers.View); now != s.standing {
		s.standing, s.since = now, time.Now()
	}
	if answers.Quorate() && answers.AwaitsTakeOver() {
		return quorum.ErrUnfinishedSwitch
	}
	switch waited := time.Since(s.since); s.standing.state {
	case unwritable:
		return s.awaitFor(answers.WriteErr())
	case unheard:
		return s.awaitFor(errUnheard)
	case attached:
		return s.relay(ctx, answers.View)
	case died:
		if waited < reservedPatience {
			return notYetError{errDied}
		}
	case reserved:
		if waited < reservedPatience {
			return notYetError{errAttaching}
		}
	case granted:
		if waited < grantedPatience {
			return notYetError{errAttaching}
		}
	case detached:
	}
	return s.attachBriefly(ctx)
}

// awaitFor makes a failure a reason to try again, until the volume has stood as it does for too long.
func (s *submission) awaitFor(failure error) error {
	if time.Since(s.since) < s.tuning.AgentPatience {
		return notYetError{failure}
	}
	return failure
}

func (s *submission) relay(ctx context.Context, view quorum.View) error {
	shards, epoch := streams(view)
	bounded, cancel := context.WithTimeout(ctx, requestLifetime+peer.CallTimeout)
	defer cancel()
	reply, failures := s.links.Relay(bounded, shards, s.request.message(s.id, epoch))
	if reply == nil {
		return s.judge(failures)
	}
	if reply.GetFailure() != "" {
		return errors.New(reply.GetFailure())
	}
	return nil
}

// judge says what follows if no agent has brought a reply.
func (s *submission) judge(failures []error) error {
	failures = slices.DeleteFunc(failures, func(err error) bool { return status.Code(err) == codes.Unimplemented })
	if len(failures) == 0 {
		return errOldAgents
	}
	for _, err := range failures {
		if code := status.Code(err); code == codes.FailedPrecondition || code == codes.PermissionDenied || code == codes.InvalidArgument {
			return errors.New(peer.Reason(err))
		}
	}
	// The engine may have gone since, which only the next attempt shows.
	failure := fmt.Errorf("its engine has not replied: %s", peer.Reason(failures[0]))
	if time.Since(s.since) < 2*requestLifetime {
		return notYetError{failure}
	}
	return failure
}

// attachBriefly carries the request out with an engine of its own, unless another has begun to attach since the
// agents were asked. That engine takes other callers' requests meanwhile.
func (s *submission) attachBriefly(ctx context.Context) error {
	config := s.config
	config.MinEpoch, config.MaxEpoch, config.Requests = 0, s.standing.epoch+1, RequestPolicy{Accept: true}
	v, err := Attach(ctx, config)
	if err == nil {
		err = v.carryOut(ctx, s.request)
		s.detach(ctx, v)
	}
	if !errors.Is(err, ErrFenced) {
		return err
	}
	// Two callers that have shut each other out must not try again in step.
	_ = peer.Sleep(ctx, mathrand.N(backoff.Max/2)) // The caller sees the end.
	return notYetError{errAttaching}
}

func (s *submission) detach(ctx context.Context, v *Volume) {
	closing, cancel := context.WithTimeout(context.WithoutCancel(ctx), detachLimit)
	defer cancel()
	if s.request.Kind == DropSnapshot && ctx.Err() == nil {
		// No manager will start an engine to free what the snapshot has kept.
		v.Clean(closing, detachLimit)
	}
	if err := v.Close(closing); err != nil && !errors.Is(err, ErrFenced) {
		s.log.Warn("the volume was not detached cleanly", "reason", err)
	}
}
