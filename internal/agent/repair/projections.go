package repair

import (
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
)

// streamedBytes is the least range that is worth opening a stream for.
const streamedBytes = 512 << 10

// streamingClient sends large Project calls over streams that it keeps. Those have lanes, which spare the
// bytes gRPC's framing and a copy. Whatever a stream fails to bring is asked for by a plain call.
type streamingClient struct {
	agentpb.AgentClient
	conn meteredConn
	// absent is set if the helper is of a build without the stream. failing is set if the last call failed,
	// since each failure costs a stream.
	absent, failing atomic.Bool

	mu   sync.Mutex
	idle []*projectionStream
}

type projectionStream struct {
	agentpb.Agent_ProjectionsClient
	stop context.CancelFunc
}

func newStreamingClient(conn meteredConn) *streamingClient {
	return &streamingClient{AgentClient: agentpb.NewAgentClient(conn), conn: conn}
}

func (c *streamingClient) Project(ctx context.Context, r *agentpb.ProjectRequest, options ...grpc.CallOption) (*agentpb.ProjectResponse, error) {
	if r.GetTo()-r.GetFrom() >= streamedBytes && !c.absent.Load() && !c.failing.Load() {
		m, err := c.stream(ctx, r)
		if err == nil {
			c.conn.count(r, m)
			return m, nil
		}
		if c.dropIdle(); status.Code(err) == codes.Unimplemented {
			c.absent.Store(true)
		}
	}
	m, err := c.AgentClient.Project(ctx, r, options...)
	c.failing.Store(err != nil)
	return m, err
}

func (c *streamingClient) stream(ctx context.Context, r *agentpb.ProjectRequest) (*agentpb.ProjectResponse, error) {
	// A lane can fall silent while its helper is sound, and the plain call needs time too.
	ctx, cancel := context.WithTimeout(ctx, bulkTimeout/2)
	defer cancel()
	s, err := c.take(ctx)
	if err != nil {
		return nil, err
	}
	keep := context.AfterFunc(ctx, s.stop)
	var m *agentpb.ProjectResponse
	// io.EOF stands for a cause that Recv gives.
	if err = s.Send(r); err == nil || errors.Is(err, io.EOF) {
		m, err = s.Recv()
	}
	if !keep() || err != nil {
		s.stop()
		return m, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.idle = append(c.idle, s)
	return m, nil
}

func (c *streamingClient) take(ctx context.Context) (*projectionStream, error) {
	c.mu.Lock()
	if last := len(c.idle) - 1; last >= 0 {
		defer c.mu.Unlock()
		s := c.idle[last]
		c.idle = c.idle[:last]
		return s, nil
	}
	c.mu.Unlock()
	life, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer context.AfterFunc(ctx, stop)()
	stream, err := c.Projections(life)
	if err != nil {
		stop()
		return nil, err
	}
	return &projectionStream{stream, stop}, nil
}

func (c *streamingClient) dropIdle() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, s := range c.idle {
		s.stop()
	}
	c.idle = nil
}

// close ends the streams and the connection. No call is under way.
func (c *streamingClient) close() {
	c.dropIdle()
	_ = c.conn.Close() // It holds no data.
}
