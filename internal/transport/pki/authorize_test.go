package pki

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

var (
	mine, theirs = [16]byte{1}, [16]byte{2}

	admin, manager = Identity{Role: RoleAdmin}, Identity{Role: RoleManager}
	agent, engine  = Identity{Role: RoleAgent}, Identity{Role: RoleEngine, Volume: mine}
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newAuthority(t *testing.T) *Authority {
	t.Helper()
	a, err := NewAuthority()
	must(t, err)
	return a
}

func issue(t *testing.T, a *Authority, id Identity) Bundle {
	t.Helper()
	b, err := a.Issue(id, time.Hour)
	must(t, err)
	return b
}

func fixed(b Bundle) *Credentials { return NewCredentials(func() (Bundle, error) { return b, nil }) }

// echoAgent answers each write with its count of lanes, takes one read, and answers every other method with
// Unimplemented.
type echoAgent struct {
	agentpb.UnimplementedAgentServer
}

func (echoAgent) Read(stream agentpb.Agent_ReadServer) error {
	if _, err := stream.Recv(); err != nil {
		return err
	}
	return stream.Send(&agentpb.ReadResponse{})
}

func (echoAgent) Write(stream agentpb.Agent_WriteServer) error {
	for {
		if _, err := stream.Recv(); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		lanes := len(metadata.ValueFromIncomingContext(stream.Context(), "codedvolume-lane-bin"))
		if err := stream.Send(&agentpb.WriteResponse{Ticket: uint64(lanes)}); err != nil {
			return err
		}
	}
}

func serve(t *testing.T, c *Credentials) (address string) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	server := grpc.NewServer(c.ServerOptions()...)
	agentpb.RegisterAgentServer(server, echoAgent{})
	grpc_health_v1.RegisterHealthServer(server, health.NewServer())
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	return listener.Addr().String()
}

func dial(t *testing.T, address string, options ...grpc.DialOption) *grpc.ClientConn {
	t.Helper()
	conn, err := grpc.NewClient("passthrough:///"+address, options...)
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func methods() []string {
	var names []string
	for _, m := range agentpb.Agent_ServiceDesc.Methods {
		names = append(names, m.MethodName)
	}
	for _, s := range agentpb.Agent_ServiceDesc.Streams {
		names = append(names, s.StreamName)
	}
	slices.Sort(names)
	return names
}

// admitted returns the methods that let a request for a volume through to the agent.
func admitted(t *testing.T, conn *grpc.ClientConn, volume []byte) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	return strings.Join(slices.DeleteFunc(methods(), func(name string) bool {
		// Every request has its volume in field 1, so one message stands for all.
		method := "/" + agentpb.Agent_ServiceDesc.ServiceName + "/" + name
		err := conn.Invoke(ctx, method, &agentpb.DeleteRequest{VolumeId: volume}, &agentpb.DeleteResponse{})
		code := status.Code(err)
		if !slices.Contains([]codes.Code{codes.OK, codes.Unimplemented, codes.PermissionDenied, codes.Unavailable}, code) {
			t.Errorf("%s: %v", name, err)
		}
		return code != codes.OK && code != codes.Unimplemented
	}), " ")
}

func TestEachRoleHasItsRights(t *testing.T) {
	a := newAuthority(t)
	address := serve(t, fixed(issue(t, a, agent)))
	for _, c := range []struct {
		id     Identity
		volume []byte
		want   string
	}{
		{admin, theirs[:], strings.Join(methods(), " ")},
		{manager, theirs[:], "Create Delete Inspect Relay Repair Scrub Stage Status Unstage"},
		{agent, theirs[:], "Claim Entries Headers Inspect Project Projections"},
		{engine, mine[:], "Entries Fence Headers Inspect Project Read Repair Write"},
		{engine, theirs[:], ""},
		{engine, mine[:1], ""},
		{engine, nil, ""},
		{Identity{Role: RoleReader, Volume: mine}, mine[:], "Entries Headers Inspect Read"},
		{Identity{Role: RoleReader, Volume: mine}, theirs[:], ""},
	} {
		conn := dial(t, address, fixed(issue(t, a, c.id)).DialOptions()...)
		if got := admitted(t, conn, c.volume); got != c.want {
			t.Errorf("for volume %x, %s may call %q, want %q", c.volume, c.id, got, c.want)
		}
		_, err := grpc_health_v1.NewHealthClient(conn).Check(t.Context(), &grpc_health_v1.HealthCheckRequest{})
		must(t, err)
	}
}

func TestEveryMethodHasARule(t *testing.T) {
	for _, name := range methods() {
		if rights[agentService+name] == nil {
			t.Errorf("only an admin may call %s: add it to rights", name)
		}
	}
}

func TestAStreamCannotSwitchVolume(t *testing.T) {
	a := newAuthority(t)
	conn := dial(t, serve(t, fixed(issue(t, a, agent))), fixed(issue(t, a, engine)).DialOptions()...)
	for lanes, options := range [][]grpc.CallOption{{peer.Brief{}}, nil} {
		stream, err := agentpb.NewAgentClient(conn).Write(t.Context(), options...)
		must(t, err)
		write := func(volume [16]byte) (*agentpb.WriteResponse, error) {
			must(t, stream.Send(&agentpb.WriteRequest{VolumeId: volume[:]}))
			return stream.Recv()
		}
		if response, err := write(mine); err != nil || response.GetTicket() != uint64(lanes) {
			t.Fatalf("a write over %d lanes returned %v, %v", lanes, response, err)
		}
		if _, err := write(theirs); status.Code(err) != codes.PermissionDenied {
			t.Errorf("a write to another volume over %d lanes returned %v", lanes, err)
		}
	}
}

func TestACertificateOpensEveryLogOfItsVolume(t *testing.T) {
	a := newAuthority(t)
	client := agentpb.NewAgentClient(dial(t, serve(t, fixed(issue(t, a, agent))), fixed(issue(t, a, engine)).DialOptions()...))
	for origin, denied := range map[format.VolumeID]bool{mine: false, theirs: true} {
		id := format.NewLogID(origin)
		if _, err := client.Fence(t.Context(), &agentpb.FenceRequest{VolumeId: id[:]}); (status.Code(err) == codes.PermissionDenied) != denied {
			t.Errorf("fencing a later log of %s returned %v", origin, err)
		}
	}
}
