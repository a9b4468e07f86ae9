package lane

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"net"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"
)

// DialOptions secure connections with creds, and ask for a lane for each two-way stream.
func DialOptions(creds credentials.TransportCredentials) []grpc.DialOption {
	return []grpc.DialOption{grpc.WithTransportCredentials(creds), grpc.WithChainStreamInterceptor(dialer{creds}.intercept)}
}

type dialer struct {
	creds credentials.TransportCredentials
}

func (d dialer) intercept(
	ctx context.Context, desc *grpc.StreamDesc, cc *grpc.ClientConn, method string, open grpc.Streamer, options ...grpc.CallOption,
) (grpc.ClientStream, error) {
	address, direct := strings.CutPrefix(cc.Target(), "passthrough:///")
	if !direct || !desc.ClientStreams || !desc.ServerStreams {
		return open(ctx, desc, cc, method, options...)
	}
	var k key
	_, _ = rand.Read(k[:]) // It never fails.
	lane, err := d.dial(ctx, address, k)
	if err != nil {
		// Either the server has no lanes, or gRPC will say what is wrong with it.
		return open(ctx, desc, cc, method, options...)
	}
	ctx, cancel := context.WithCancel(metadata.AppendToOutgoingContext(ctx, metadataKey, string(k[:])))
	context.AfterFunc(ctx, lane.cut)
	stream, err := open(ctx, desc, cc, method, options...)
	if err != nil {
		cancel()
		return nil, err
	}
	s := &clientStream{ClientStream: stream, lane: lane, cancel: cancel, ended: make(chan struct{})}
	go s.awaitStatus()
	return s, nil
}

func (d dialer) dial(ctx context.Context, address string, k key) (*conn, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	raw, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	// Returning closes the connection, unless it is kept.
	keep := context.AfterFunc(ctx, func() { _ = raw.Close() })
	secured, _, err := d.creds.ClientHandshake(ctx, address, raw)
	if err != nil {
		return nil, err
	}
	lane := newConn(secured, raw)
	if _, err := lane.Write(append([]byte(greeting), k[:]...)); err != nil {
		return nil, err
	}
	if err := lane.expectGreeting(); err != nil {
		return nil, err
	}
	if !keep() {
		return nil, ctx.Err()
	}
	return lane, nil
}

type clientStream struct {
	grpc.ClientStream
	lane *conn
	// cancel ends both the stream and its lane.
	cancel context.CancelFunc

	// status is set before ended is closed. It is io.EOF for success.
	status error
	ended  chan struct{}
	// result is what ended the answers.
	result error
}

// awaitStatus ends the lane when the stream fails. After a success, answers may still be on their way.
func (s *clientStream) awaitStatus() {
	if s.status = s.ClientStream.RecvMsg(new(emptypb.Empty)); s.status == nil {
		s.status = status.Error(codes.Internal, "an answer came beside its lane")
	}
	close(s.ended)
	if !errors.Is(s.status, io.EOF) {
		s.cancel()
	}
}

// SendMsg returns io.EOF for a broken connection, as gRPC does. RecvMsg gives the cause.
func (s *clientStream) SendMsg(m any) error {
	err := s.lane.send(m)
	if status.Code(err) == codes.Unavailable {
		return io.EOF
	} else if err != nil {
		s.cancel()
	}
	return err
}

func (s *clientStream) CloseSend() error {
	s.lane.sendEnd()
	return nil
}

func (s *clientStream) RecvMsg(m any) error {
	if s.result == nil {
		if err := s.lane.receive(m); err != nil {
			s.result = s.explain(err)
			s.cancel()
		}
	}
	return s.result
}

// explain returns why the answers ended. That is io.EOF only if the server succeeded and all of them came.
func (s *clientStream) explain(laneErr error) error {
	complete := errors.Is(laneErr, io.EOF)
	if !complete && status.Code(laneErr) != codes.Unavailable {
		return laneErr
	}
	s.lane.cut()
	select {
	case <-s.ended:
		if complete || !errors.Is(s.status, io.EOF) {
			return s.status
		}
	case <-time.After(patience):
		if complete {
			return status.Error(codes.Unavailable, "the server ended its answers, and gave no status")
		}
	}
	return laneErr
}
