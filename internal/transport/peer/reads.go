package peer

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"

	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
)

// A request of up to promptRanges fits an empty socket, so sending it cannot wait.
const promptRanges = 64

// Reader sends reads to an agent over streams that it keeps open, which spares each call the headers
// and the set-up of a stream. It has as many streams as it has had calls at once.
type Reader struct {
	agentpb.AgentClient
	life     context.Context //nolint:containedctx // A stream outlives the call that opened it.
	patience time.Duration
	// refused is set if the last new stream failed. The next is then likely to fail too.
	refused atomic.Bool

	mu   sync.Mutex
	idle []*readStream
}

// Brief marks a stream that will carry one call, and is not worth a connection of its own.
type Brief struct{ grpc.EmptyCallOption }

// Answered takes the outcome of a read. It runs on the goroutine that received it, and must not wait.
type Answered func(*agentpb.ReadResponse, error)

type readCall struct {
	request  *agentpb.ReadRequest
	answered Answered
	started  time.Time
}

// NewReader returns a reader whose streams end with life, and whose calls fail after patience.
func NewReader(life context.Context, client agentpb.AgentClient, patience time.Duration) *Reader {
	return &Reader{AgentClient: client, life: life, patience: patience}
}

// StartRead sets the request's ticket and sends it. It never waits, and answered is called once.
func (r *Reader) StartRead(request *agentpb.ReadRequest, answered Answered) {
	if c := (&readCall{request, answered, time.Now()}); len(request.GetRanges()) > promptRanges {
		go r.start(c)
	} else {
		r.start(c)
	}
}

func (r *Reader) start(c *readCall) {
	if s := r.takeIdle(); s == nil || !s.send(c) {
		go r.serve(c)
	}
}

func (r *Reader) takeIdle() (s *readStream) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if last := len(r.idle) - 1; last >= 0 {
		s, r.idle = r.idle[last], r.idle[:last]
	}
	return s
}

func (r *Reader) setIdle(s *readStream, idle bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if idle {
		r.idle = append(r.idle, s)
	} else {
		r.idle = slices.DeleteFunc(r.idle, func(other *readStream) bool { return other == s })
	}
}

// serve opens a stream for a call, and receives its answers until it fails.
func (r *Reader) serve(first *readCall) {
	life, stop := context.WithCancelCause(r.life)
	defer stop(nil)
	s := &readStream{stop: stop}
	s.waitingSince.Store(&first.started)
	go s.watch(life, r.patience)

	var options []grpc.CallOption
	brief := r.refused.Load()
	if brief {
		options = append(options, Brief{})
	}
	var err error
	if s.stream, err = r.Read(life, options...); err != nil {
		first.answered(nil, err)
		return
	}
	defer r.setIdle(s, false)
	s.send(first)
	// Nothing below may name first, which would keep the buffers of its read for the stream's life.
	for fresh := true; err == nil; fresh = false {
		var c *readCall
		var response *agentpb.ReadResponse
		if c, response, err = s.receive(); fresh {
			r.refused.Store(err != nil)
		}
		switch {
		case c == nil:
		case err == nil && !brief:
			r.setIdle(s, true)
			c.answered(response, nil)
		case !fresh && !IsFenced(err) && !errors.Is(context.Cause(life), errNoAnswer):
			// A stream that broke while it was idle says nothing of the agent that is there now.
			go r.serve(c)
		default:
			c.answered(response, err)
			return
		}
	}
}

var (
	errOutOfStep = errors.New("the agent answered another read")
	errNoAnswer  = errors.New("the agent did not answer")
)

// readStream carries one call at a time.
type readStream struct {
	stream agentpb.Agent_ReadClient
	stop   context.CancelCauseFunc
	// waitingSince is nil while the stream is idle.
	waitingSince atomic.Pointer[time.Time]

	// mu guards the rest, and is held while a request is sent.
	mu     sync.Mutex
	ticket uint64
	call   *readCall
	failed bool
}

// watch ends a stream whose call takes too long. Setting a timer for each call would wake another thread.
func (s *readStream) watch(life context.Context, patience time.Duration) {
	for {
		left := patience
		if since := s.waitingSince.Load(); since != nil {
			left -= time.Since(*since)
		}
		if left <= 0 {
			s.stop(errNoAnswer)
		}
		if life.Err() != nil || Sleep(life, left) != nil {
			return
		}
	}
}

// send reports false if the stream has failed. Otherwise receive will return the call.
func (s *readStream) send(c *readCall) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.failed {
		return false
	}
	s.ticket++
	s.call, c.request.Ticket = c, s.ticket
	s.waitingSince.Store(&c.started)
	// io.EOF stands for a cause that Recv gives.
	if err := s.stream.Send(c.request); err != nil && !errors.Is(err, io.EOF) {
		s.stop(err)
	}
	return true
}

// receive returns the call that has ended, which is nil if the stream failed while it was idle.
func (s *readStream) receive() (c *readCall, response *agentpb.ReadResponse, err error) {
	if response, err = s.stream.Recv(); err != nil {
		s.stop(err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if c, s.call = s.call, nil; err == nil && (c == nil || response.GetTicket() != s.ticket) {
		response, err = nil, errOutOfStep
	}
	s.failed = err != nil
	s.waitingSince.Store(nil)
	return c, response, err
}
