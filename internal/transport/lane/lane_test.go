package lane

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

var plain = insecure.NewCredentials()

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantCode(t *testing.T, err error, code codes.Code) {
	t.Helper()
	if status.Code(err) != code {
		t.Fatalf("got %v, want %s", err, code)
	}
}

// fixture is a server whose Write is a test's function.
type fixture struct {
	agentpb.UnimplementedAgentServer
	t       *testing.T
	ctx     context.Context
	server  *grpc.Server
	address string
	write   func(agentpb.Agent_WriteServer) error
	// lane is that of the last stream, and ended gets what each handler returned.
	lane  atomic.Pointer[conn]
	ended chan error
}

func serve(t *testing.T, options []grpc.ServerOption, write func(agentpb.Agent_WriteServer) error) *fixture {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	f := &fixture{t: t, ctx: ctx, address: listener.Addr().String(), write: write, ended: make(chan error, 1)}
	watch := grpc.ChainStreamInterceptor(func(server any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
		if s, ok := stream.(serverStream); ok {
			f.lane.Store(s.lane)
		}
		err := handle(server, stream)
		f.ended <- err
		return err
	})
	f.server = grpc.NewServer(append(append(peer.ServerOptions(), options...), watch)...)
	agentpb.RegisterAgentServer(f.server, f)
	go func() { _ = f.server.Serve(listener) }()
	t.Cleanup(f.server.Stop)
	return f
}

func (f *fixture) Write(stream agentpb.Agent_WriteServer) error { return f.write(stream) }

func (f *fixture) open(ctx context.Context, options ...grpc.DialOption) agentpb.Agent_WriteClient {
	conn, err := peer.GRPC(options...)(f.address)
	must(f.t, err)
	f.t.Cleanup(func() { _ = conn.Close() })
	stream, err := agentpb.NewAgentClient(conn).Write(ctx)
	must(f.t, err)
	return stream
}

// working returns a stream that has had one answer, over a lane.
func (f *fixture) working(ctx context.Context) agentpb.Agent_WriteClient {
	stream := f.open(ctx, DialOptions(plain)...)
	must(f.t, stream.Send(&agentpb.WriteRequest{}))
	_, err := stream.Recv()
	must(f.t, err)
	if f.lane.Load() == nil {
		f.t.Fatal("the stream has no lane")
	}
	return stream
}

// ask connects by hand, and sends what a caller would.
func (f *fixture) ask(opening string) *conn {
	raw, err := net.Dial("tcp", f.address)
	must(f.t, err)
	f.t.Cleanup(func() { _ = raw.Close() })
	must(f.t, raw.SetDeadline(time.Now().Add(time.Minute)))
	_, err = io.WriteString(raw, opening)
	must(f.t, err)
	return newConn(raw, raw)
}

// echo answers each request with its ticket.
func echo(stream agentpb.Agent_WriteServer) error {
	for {
		request, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if err := stream.Send(&agentpb.WriteResponse{Ticket: request.GetTicket()}); err != nil {
			return err
		}
	}
}

func TestMessagesArriveWholeAndInOrder(t *testing.T) {
	sizes := []int{0, 1, 4096, joinedBytes, joinedBytes + 1, joinedBytes + pieceBytes, joinedBytes + pieceBytes + 1, 3 << 20, 0}
	source := make([]byte, 4<<20)
	_, _ = rand.Read(source)
	for name, c := range map[string]struct {
		server []grpc.ServerOption
		client []grpc.DialOption
		lane   bool
	}{
		"both have lanes":     {ServerOptions(plain), DialOptions(plain), true},
		"the server has none": {nil, DialOptions(plain), false},
		"the caller has none": {ServerOptions(plain), []grpc.DialOption{grpc.WithTransportCredentials(plain)}, false},
	} {
		t.Run(name, func(t *testing.T) {
			f := serve(t, c.server, func(stream agentpb.Agent_WriteServer) error {
				for i, size := range sizes {
					request, err := stream.Recv()
					if err != nil {
						return err
					}
					if request.GetTicket() != uint64(i) || !bytes.Equal(request.GetData(), source[i:][:size]) {
						return status.Errorf(codes.DataLoss, "request %d differs", i)
					}
				}
				return echo(stream)
			})
			stream := f.open(f.ctx, c.client...)
			for i, size := range sizes {
				request := &agentpb.WriteRequest{Ticket: uint64(i), Data: source[i:][:size]}
				must(t, stream.Send(request))
				if len(request.GetData()) != size {
					t.Fatal("the request has lost its data")
				}
			}
			for ticket := range uint64(100) {
				must(t, stream.Send(&agentpb.WriteRequest{Ticket: ticket}))
			}
			must(t, stream.CloseSend())
			// The answers outlast the handler.
			must(t, <-f.ended)
			for ticket := range uint64(100) {
				if response, err := stream.Recv(); err != nil || response.GetTicket() != ticket {
					t.Fatalf("answer %d is %v, %v", ticket, response, err)
				}
			}
			if _, err := stream.Recv(); !errors.Is(err, io.EOF) {
				t.Errorf("the stream ended with %v", err)
			}
			if got := f.lane.Load() != nil; got != c.lane {
				t.Errorf("a lane was used: %t, want %t", got, c.lane)
			}
		})
	}
}

func TestTheCallerGetsTheHandlersStatus(t *testing.T) {
	f := serve(t, ServerOptions(plain), func(agentpb.Agent_WriteServer) error { return status.Error(codes.Aborted, "fenced") })
	stream := f.open(f.ctx, DialOptions(plain)...)
	var err error
	for err == nil {
		err = stream.Send(&agentpb.WriteRequest{Data: make([]byte, 1<<20)})
	}
	if !errors.Is(err, io.EOF) {
		t.Errorf("sending ended with %v", err)
	}
	for range 2 {
		_, err = stream.Recv()
		wantCode(t, err, codes.Aborted)
	}
}

func TestEitherEndNoticesABreak(t *testing.T) {
	for name, c := range map[string]struct {
		fault func(f *fixture, cancel func())
		want  codes.Code
	}{
		"the caller cancels": {func(_ *fixture, cancel func()) { cancel() }, codes.Canceled},
		"the server stops":   {func(f *fixture, _ func()) { f.server.Stop() }, codes.Unavailable},
		"the lane is cut":    {func(f *fixture, _ func()) { f.lane.Load().cut() }, codes.Unavailable},
	} {
		t.Run(name, func(t *testing.T) {
			f := serve(t, ServerOptions(plain), echo)
			ctx, cancel := context.WithCancel(f.ctx)
			defer cancel()
			stream := f.working(ctx)
			c.fault(f, cancel)
			_, err := stream.Recv()
			wantCode(t, err, c.want)
			if <-f.ended == nil {
				t.Error("the server took the break for the end of the requests")
			}
		})
	}
}

func TestLostAnswersAreNoSuccess(t *testing.T) {
	t.Parallel()
	for name, finish := range map[string]func(context.Context){
		"the handler succeeds": func(context.Context) {},
		"the handler is stuck": func(ctx context.Context) { <-ctx.Done() },
	} {
		t.Run(name, func(t *testing.T) {
			var f *fixture
			f = serve(t, ServerOptions(plain), func(stream agentpb.Agent_WriteServer) error {
				f.lane.Load().cut()
				finish(stream.Context())
				return nil
			})
			_, err := f.open(f.ctx, DialOptions(plain)...).Recv()
			wantCode(t, err, codes.Unavailable)
			must(t, <-f.ended)
			must(t, f.ctx.Err())
		})
	}
}

func TestNothingIsReceivedAfterTheStreamsEnd(t *testing.T) {
	buffered := make(chan struct{})
	var f *fixture
	f = serve(t, ServerOptions(plain), func(stream agentpb.Agent_WriteServer) error {
		_, _ = f.lane.Load().reader.Peek(prefixBytes)
		close(buffered)
		<-stream.Context().Done()
		_, err := stream.Recv()
		return err
	})
	ctx, cancel := context.WithCancel(f.ctx)
	must(t, f.open(ctx, DialOptions(plain)...).Send(&agentpb.WriteRequest{}))
	<-buffered
	cancel()
	wantCode(t, <-f.ended, codes.Canceled)
}

func TestBadFramesEndTheStream(t *testing.T) {
	for name, c := range map[string]struct {
		frame []byte
		want  codes.Code
	}{
		"too long":     {appendPrefix(nil, 1, peer.MaxMessageBytes), codes.ResourceExhausted},
		"a sum wraps":  {appendPrefix(nil, 1<<31, 1<<31), codes.ResourceExhausted},
		"not protobuf": {append(appendPrefix(nil, 1, 0), 0xff), codes.Internal},
	} {
		t.Run(name, func(t *testing.T) {
			f := serve(t, ServerOptions(plain), echo)
			k := strings.Repeat("k", keyBytes)
			lane := f.ask(greeting + k)
			must(t, lane.expectGreeting())
			_, err := lane.Write(c.frame)
			must(t, err)
			_, err = f.open(metadata.AppendToOutgoingContext(f.ctx, metadataKey, k), grpc.WithTransportCredentials(plain)).Recv()
			wantCode(t, err, c.want)
		})
	}
	f := serve(t, ServerOptions(plain), echo)
	stream := f.working(f.ctx)
	wantCode(t, stream.Send(&agentpb.WriteRequest{Data: make([]byte, peer.MaxMessageBytes+1)}), codes.ResourceExhausted)
	_, err := stream.Recv()
	wantCode(t, err, codes.ResourceExhausted)
}

func TestAStreamNeedsItsOwnLane(t *testing.T) {
	f := serve(t, ServerOptions(plain), echo)
	must(t, f.ask(greeting+strings.Repeat("k", keyBytes)).expectGreeting())
	for _, k := range []string{"k", strings.Repeat("x", keyBytes), strings.Repeat("k", keyBytes+1)} {
		_, err := f.open(metadata.AppendToOutgoingContext(f.ctx, metadataKey, k), grpc.WithTransportCredentials(plain)).Recv()
		wantCode(t, err, codes.Unavailable)
	}
}

func TestUselessLanesAreClosed(t *testing.T) {
	t.Parallel()
	f := serve(t, ServerOptions(plain), echo)
	k := strings.Repeat("k", keyBytes)
	unused := f.ask(greeting + k)
	must(t, unused.expectGreeting())
	for name, lane := range map[string]*conn{
		"with no stream":     unused,
		"of another version": f.ask(strings.Replace(greeting, "1", "2", 1) + strings.Repeat("v", keyBytes)),
	} {
		if _, err := lane.reader.ReadByte(); !errors.Is(err, io.EOF) {
			t.Errorf("a lane %s gave %v", name, err)
		}
	}
}

func TestWaitingLanesAreBounded(t *testing.T) {
	a := &acceptor{waiting: map[key]*conn{}}
	raw, _ := net.Pipe()
	lane := newConn(raw, raw)
	must(t, a.hold(key{2: 1}, lane))
	if a.hold(key{2: 1}, lane) == nil {
		t.Error("two lanes have one key")
	}
	for i := range maxWaiting - 1 {
		must(t, a.hold(key{byte(i), byte(i >> 8)}, lane))
	}
	if a.hold(key{2: 2}, lane) == nil {
		t.Errorf("more than %d lanes wait", maxWaiting)
	}
}
