package repair

import (
	"context"
	"sync/atomic"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// helpers holds a repair's connections from pass to pass.
type helpers struct {
	dial        peer.Dialer
	transferred *atomic.Int64
	addresses   []string
	conns       []*streamingClient
}

func newHelpers(dial peer.Dialer, transferred *atomic.Int64) *helpers {
	return &helpers{dial: dial, transferred: transferred}
}

// connect returns a client for each address, and nil for an empty one.
func (h *helpers) connect(addresses []string) ([]agentpb.AgentClient, error) {
	if h.conns == nil {
		h.addresses, h.conns = make([]string, len(addresses)), make([]*streamingClient, len(addresses))
	}
	clients := make([]agentpb.AgentClient, len(addresses))
	for i, address := range addresses {
		if address != h.addresses[i] {
			h.drop(i)
		}
		if address == "" {
			continue
		}
		if h.conns[i] == nil {
			conn, err := h.dial(address)
			if err != nil {
				return nil, err
			}
			h.addresses[i], h.conns[i] = address, newStreamingClient(meteredConn{conn, h.transferred})
		}
		clients[i] = h.conns[i]
	}
	return clients, nil
}

func (h *helpers) drop(i int) {
	if h.conns[i] != nil {
		h.conns[i].close()
	}
	h.addresses[i], h.conns[i] = "", nil
}

func (h *helpers) close() {
	for i := range h.conns {
		h.drop(i)
	}
}

// meteredConn counts the bytes of the calls that succeed.
type meteredConn struct {
	peer.Conn
	bytes *atomic.Int64
}

func (c meteredConn) Invoke(ctx context.Context, method string, request, response any, options ...grpc.CallOption) error {
	if err := c.Conn.Invoke(ctx, method, request, response, options...); err != nil {
		return err
	}
	sent, _ := request.(proto.Message)
	received, _ := response.(proto.Message)
	c.count(sent, received)
	return nil
}

func (c meteredConn) count(request, response proto.Message) {
	c.bytes.Add(int64(proto.Size(request) + proto.Size(response)))
}
