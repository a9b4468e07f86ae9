package repair

import (
	"context"
	"net"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/lane"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

const projectedBytes = 1000

// countingHelper has no projection for shard 1, and ends each stream after so many answers with an error.
type countingHelper struct {
	agentpb.UnimplementedAgentServer
	answers        int
	end            codes.Code
	streams, calls atomic.Int32
}

func project(r *agentpb.ProjectRequest) (*agentpb.ProjectResponse, error) {
	if r.GetLost() == 1 {
		return nil, status.Error(codes.DataLoss, "damaged")
	}
	return &agentpb.ProjectResponse{Data: make([]byte, projectedBytes)}, nil
}

func (h *countingHelper) Project(_ context.Context, r *agentpb.ProjectRequest) (*agentpb.ProjectResponse, error) {
	h.calls.Add(1)
	return project(r)
}

func (h *countingHelper) Projections(stream agentpb.Agent_ProjectionsServer) error {
	h.streams.Add(1)
	for left := h.answers; ; left-- {
		r, err := stream.Recv()
		if err != nil {
			return err
		} else if left == 0 {
			return status.Error(h.end, "the end")
		}
		m, err := project(r)
		if err == nil {
			err = stream.Send(m)
		}
		if err != nil {
			return err
		}
	}
}

func TestProjectionsComeByAStreamOrElseByCalls(t *testing.T) {
	const requests = 6
	for name, c := range map[string]struct {
		helper         *countingHelper
		bytes, lost    uint32
		streams, calls int32
		want           codes.Code
	}{
		"large ones":           {&countingHelper{answers: requests}, streamedBytes, 0, 1, 0, codes.OK},
		"small ones":           {&countingHelper{answers: requests}, streamedBytes - 1, 0, 0, requests, codes.OK},
		"an older helper":      {&countingHelper{end: codes.Unimplemented}, streamedBytes, 0, 1, requests, codes.OK},
		"a stream that breaks": {&countingHelper{answers: 2, end: codes.Unavailable}, streamedBytes, 0, 2, 2, codes.OK},
		"damage":               {&countingHelper{answers: requests}, streamedBytes, 1, 1, requests, codes.DataLoss},
	} {
		t.Run(name, func(t *testing.T) {
			listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
			if err != nil {
				t.Fatal(err)
			}
			server := grpc.NewServer(append(peer.ServerOptions(), lane.ServerOptions(insecure.NewCredentials())...)...)
			agentpb.RegisterAgentServer(server, c.helper)
			go func() { _ = server.Serve(listener) }()
			defer server.Stop()
			var moved atomic.Int64
			h := newHelpers(peer.GRPC(lane.DialOptions(insecure.NewCredentials())...), &moved)
			defer h.close()
			clients, err := h.connect([]string{listener.Addr().String()})
			if err != nil {
				t.Fatal(err)
			}

			var received int64
			for i := range requests {
				m, err := clients[0].Project(t.Context(), &agentpb.ProjectRequest{To: c.bytes, Lost: c.lost})
				if status.Code(err) != c.want || err == nil && len(m.GetData()) != projectedBytes {
					t.Fatalf("request %d brought %d bytes: %v", i, len(m.GetData()), err)
				}
				received += int64(len(m.GetData()))
			}
			if streams, calls := c.helper.streams.Load(), c.helper.calls.Load(); streams != c.streams || calls != c.calls {
				t.Errorf("there were %d streams and %d calls, want %d and %d", streams, calls, c.streams, c.calls)
			}
			if got := moved.Load(); got < received || got > received*21/20 {
				t.Errorf("%d bytes were counted, and %d received", got, received)
			}
		})
	}
}
