package peer

import (
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"

	"google.golang.org/grpc"

	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
)

// Reader sends reads to an agent over streams that it keeps open, which spares each call the headers
// and the set-up of a stream. It has as many streams as it has had calls at once.
type Reader struct {
	agentpb.AgentClient
	life context.Context //nolint:containedctx // A stream outlives the call that opened it.
	// refused is set if the last new stream failed. The next is then likely to fail too.
	refused atomic.Bool

	mu   sync.Mutex
	idle []*readStream
}

// Brief marks a stream that will carry one call, and is not worth a connection of its own.
type Brief struct{ grpc.EmptyCallOption }

// readStream carries one call at a time.
type readStream struct {
	agentpb.Agent_ReadClient
	stop   context.CancelFunc
	ticket uint64
	brief  bool
}

// NewReader returns a reader whose streams end with life.
func NewReader(life context.Context, client agentpb.AgentClient) *Reader {
	return &Reader{AgentClient: client, life: life}
}

// Read sets the request's ticket, and returns the agent's answer.
func (r *Reader) Read(ctx context.Context, request *agentpb.ReadRequest) (*agentpb.ReadResponse, error) {
	if s := r.takeIdle(); s != nil {
		// A stream that broke while it was idle says nothing of the agent that is there now.
		if response, err := r.call(ctx, s, request); err == nil || ctx.Err() != nil || IsFenced(err) {
			return response, err
		}
	}
	s, err := r.open(ctx, r.refused.Load())
	if err != nil {
		return nil, err
	}
	response, err := r.call(ctx, s, request)
	r.refused.Store(err != nil)
	return response, err
}

func (r *Reader) open(ctx context.Context, brief bool) (*readStream, error) {
	var options []grpc.CallOption
	if brief {
		options = append(options, Brief{})
	}
	life, stop := context.WithCancel(r.life)
	keep := context.AfterFunc(ctx, stop)
	stream, err := r.AgentClient.Read(life, options...)
	if keep(); err != nil {
		stop()
		return nil, err
	}
	return &readStream{Agent_ReadClient: stream, stop: stop, brief: brief}, nil
}

func (r *Reader) takeIdle() (s *readStream) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if last := len(r.idle) - 1; last >= 0 {
		s, r.idle = r.idle[last], r.idle[:last]
	}
	return s
}

// call keeps the stream for the next, unless it fails or is brief.
func (r *Reader) call(ctx context.Context, s *readStream, request *agentpb.ReadRequest) (*agentpb.ReadResponse, error) {
	keep := context.AfterFunc(ctx, s.stop)
	response, err := s.exchange(request)
	if !keep() || err != nil || s.brief {
		s.stop()
		return response, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.idle = append(r.idle, s)
	return response, nil
}

var errOutOfStep = errors.New("the agent answered another read")

func (s *readStream) exchange(request *agentpb.ReadRequest) (*agentpb.ReadResponse, error) {
	s.ticket++
	request.Ticket = s.ticket
	// io.EOF stands for a cause that Recv gives.
	if err := s.Send(request); err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	response, err := s.Recv()
	if err == nil && response.GetTicket() != s.ticket {
		return nil, errOutOfStep
	}
	return response, err
}
