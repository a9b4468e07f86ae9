package lane

import (
	"context"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/status"

	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// counted counts a caller's handshakes.
type counted struct {
	credentials.TransportCredentials
	handshakes *atomic.Int32
}

func (c counted) ClientHandshake(ctx context.Context, name string, raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	c.handshakes.Add(1)
	return c.TransportCredentials.ClientHandshake(ctx, name, raw)
}

// picky refuses the reads of epoch 0. To others it answers with a byte if they came by a lane.
type picky struct {
	agentpb.UnimplementedAgentServer
}

func (picky) Read(stream agentpb.Agent_ReadServer) error {
	for {
		request, err := stream.Recv()
		if err != nil {
			return err
		} else if request.GetEpoch() == 0 {
			return status.Error(codes.NotFound, "no such shard")
		}
		response := &agentpb.ReadResponse{Ticket: request.GetTicket()}
		if _, ok := stream.(*grpc.GenericServerStream[agentpb.ReadRequest, agentpb.ReadResponse]).ServerStream.(serverStream); ok {
			response.Data = []byte{1}
		}
		if err := stream.Send(response); err != nil {
			return err
		}
	}
}

func TestRefusedReadsMakeNoConnections(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	server := grpc.NewServer(ServerOptions(plain)...)
	agentpb.RegisterAgentServer(server, picky{})
	go func() { _ = server.Serve(listener) }()
	defer server.Stop()
	creds := counted{plain, new(atomic.Int32)}
	conn, err := peer.GRPC(DialOptions(creds)...)(listener.Addr().String())
	must(t, err)
	defer conn.Close()
	reader := peer.NewReader(t.Context(), agentpb.NewAgentClient(conn), time.Minute)
	for range 50 {
		_, err := readAndWait(reader, &agentpb.ReadRequest{})
		wantCode(t, err, codes.NotFound)
	}
	if got := creds.handshakes.Load(); got != 2 {
		t.Errorf("%d connections were made, want gRPC's and one lane", got)
	}
	for i, wantBytes := range []int{0, 1, 1} {
		response, err := readAndWait(reader, &agentpb.ReadRequest{Epoch: 1})
		if must(t, err); len(response.GetData()) != wantBytes {
			t.Errorf("good read %d came by a lane: %t", i, wantBytes == 0)
		}
	}
}

func TestAServerOutOfReachIsNotAskedForALane(t *testing.T) {
	f := serve(t, ServerOptions(plain), echo)
	creds := counted{plain, new(atomic.Int32)}
	unreachable := grpc.WithContextDialer(func(context.Context, string) (net.Conn, error) { return nil, net.ErrClosed })
	conn, err := peer.GRPC(append(DialOptions(creds), unreachable)...)(f.address)
	must(t, err)
	defer conn.Close()
	client := agentpb.NewAgentClient(conn)
	_, err = client.Status(f.ctx, &agentpb.StatusRequest{})
	wantCode(t, err, codes.Unavailable)
	_, err = client.Write(f.ctx)
	wantCode(t, err, codes.Unavailable)
	if creds.handshakes.Load() != 0 {
		t.Error("a lane was dialled")
	}
}

func readAndWait(r *peer.Reader, request *agentpb.ReadRequest) (response *agentpb.ReadResponse, err error) {
	done := make(chan struct{})
	r.StartRead(request, func(m *agentpb.ReadResponse, e error) {
		response, err = m, e
		close(done)
	})
	<-done
	return response, err
}
