package lane

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

// maxWaiting bounds the lanes whose streams have not come yet.
const maxWaiting = 1024

// ServerOptions secure connections with creds, and accept lanes. Only the interceptors that are chained
// after these options see a lane's messages.
func ServerOptions(creds credentials.TransportCredentials) []grpc.ServerOption {
	a := &acceptor{TransportCredentials: creds, waiting: map[key]*conn{}}
	return []grpc.ServerOption{grpc.Creds(a), grpc.ChainStreamInterceptor(a.intercept)}
}

// acceptor takes lanes out of a gRPC server's connections, and keeps each until its stream comes.
type acceptor struct {
	credentials.TransportCredentials

	mu      sync.Mutex
	waiting map[key]*conn
}

func (a *acceptor) Clone() credentials.TransportCredentials { return a }

// ServerHandshake runs under gRPC's deadline for a new connection, which gRPC closes on an error.
func (a *acceptor) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	secured, auth, err := a.TransportCredentials.ServerHandshake(raw)
	if err != nil {
		return nil, nil, err
	}
	c := newConn(secured, raw)
	first, err := c.reader.Peek(1)
	if err != nil {
		return nil, nil, err
	}
	if first[0] != greeting[0] {
		return c, auth, nil
	}
	if err := a.accept(c); err != nil {
		return nil, nil, err
	}
	return nil, nil, credentials.ErrConnDispatched
}

func (a *acceptor) accept(lane *conn) error {
	if err := lane.expectGreeting(); err != nil {
		return err
	}
	var k key
	if _, err := io.ReadFull(lane, k[:]); err != nil {
		return err
	}
	if err := a.hold(k, lane); err != nil {
		return err
	}
	_, err := io.WriteString(lane, greeting)
	return err
}

func (a *acceptor) hold(k key, lane *conn) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.waiting[k] != nil {
		return errors.New("another lane has this key")
	}
	if len(a.waiting) == maxWaiting {
		return fmt.Errorf("%d lanes wait for their streams already", maxWaiting)
	}
	a.waiting[k] = lane
	time.AfterFunc(setupTimeout, func() {
		if unused := a.take(k); unused != nil {
			unused.cut()
		}
	})
	return nil
}

func (a *acceptor) take(k key) *conn {
	a.mu.Lock()
	defer a.mu.Unlock()
	lane := a.waiting[k]
	delete(a.waiting, k)
	return lane
}

func (a *acceptor) intercept(server any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
	named := metadata.ValueFromIncomingContext(stream.Context(), metadataKey)
	if len(named) == 0 {
		return handle(server, stream)
	}
	var lane *conn
	if len(named[0]) == keyBytes {
		lane = a.take(key([]byte(named[0])))
	}
	if lane == nil {
		return status.Error(codes.Unavailable, "the stream's lane has expired, or led to another server")
	}
	defer lane.cut()
	defer context.AfterFunc(stream.Context(), lane.cut)()
	err := handle(server, serverStream{stream, lane})
	if err == nil {
		lane.sendEnd()
	}
	return err
}

type serverStream struct {
	grpc.ServerStream
	lane *conn
}

func (s serverStream) SendMsg(m any) error { return Send(s.lane, m) }

// RecvMsg gives out nothing once the stream has ended, although the lane may have buffered more.
func (s serverStream) RecvMsg(m any) error {
	err := Receive(s.lane, m)
	if ended := s.Context().Err(); ended != nil {
		return status.FromContextError(ended).Err()
	}
	return err
}
