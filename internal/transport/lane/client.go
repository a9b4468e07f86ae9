package lane

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"slices"
	"strings"
	"time"

	"golang.org/x/time/rate"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// DialOptions secure connections with creds, and ask for a lane for each two-way stream.
func DialOptions(creds credentials.TransportCredentials) []grpc.DialOption {
	d := &dialer{creds: creds, warned: rate.Sometimes{Interval: time.Minute}}
	return []grpc.DialOption{grpc.WithTransportCredentials(creds), grpc.WithChainStreamInterceptor(d.intercept)}
}

type dialer struct {
	creds  credentials.TransportCredentials
	warned rate.Sometimes
}

func (d *dialer) intercept(
	ctx context.Context, desc *grpc.StreamDesc, cc *grpc.ClientConn, method string, open grpc.Streamer, options ...grpc.CallOption,
) (grpc.ClientStream, error) {
	address, direct := strings.CutPrefix(cc.Target(), "passthrough:///")
	lasting := desc.ClientStreams && desc.ServerStreams && !slices.ContainsFunc(options, isBrief)
	// While gRPC knows the server to be out of reach, it fails at once.
	if !direct || !lasting || cc.GetState() == connectivity.TransientFailure {
		return open(ctx, desc, cc, method, options...)
	}
	var k key
	_, _ = rand.Read(k[:]) // It never fails.
	lane, laneErr := d.dial(ctx, address, k)
	if laneErr != nil {
		stream, err := open(ctx, desc, cc, method, options...)
		if err == nil {
			d.warned.Do(func() { slog.Warn("a stream has no lane, and will be slower", "address", address, "error", laneErr) })
		}
		return stream, err
	}
	s := &clientStream{lane: lane, succeeded: make(chan struct{})}
	s.life, s.end = context.WithCancelCause(metadata.AppendToOutgoingContext(ctx, metadataKey, string(k[:])))
	context.AfterFunc(s.life, lane.cut)
	var err error
	if s.ClientStream, err = open(s.life, desc, cc, method, options...); err != nil {
		s.end(err)
		return nil, err
	}
	go s.awaitStatus()
	return s, nil
}

func isBrief(option grpc.CallOption) bool {
	_, brief := option.(peer.Brief)
	return brief
}

func (d *dialer) dial(ctx context.Context, address string, k key) (*conn, error) {
	ctx, cancel := context.WithTimeout(ctx, setupTimeout)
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
	// life is that of both the stream and its lane. Its cause is their first failure.
	life context.Context //nolint:containedctx // It is the stream's.
	end  context.CancelCauseFunc
	// succeeded is closed when the server reports success. Answers may then still be on their way.
	succeeded chan struct{}
	// recvErr is what RecvMsg returns for good.
	recvErr error
}

func (s *clientStream) awaitStatus() {
	if err := s.ClientStream.RecvMsg(new(emptypb.Empty)); errors.Is(err, io.EOF) {
		close(s.succeeded)
	} else {
		s.end(cmp.Or(err, status.Error(codes.Internal, "an answer came beside its lane")))
	}
}

// SendMsg returns io.EOF for a broken connection, as gRPC does. RecvMsg gives the cause.
func (s *clientStream) SendMsg(m any) error {
	err := Send(s.lane, m)
	if status.Code(err) == codes.Unavailable {
		return io.EOF
	} else if err != nil {
		s.end(err)
	}
	return err
}

func (s *clientStream) CloseSend() error {
	s.lane.sendEnd()
	return nil
}

func (s *clientStream) RecvMsg(m any) error {
	if s.recvErr == nil {
		if err := Receive(s.lane, m); err != nil {
			s.recvErr = s.explain(err)
			s.end(s.recvErr)
		}
	}
	return s.recvErr
}

// explain returns why the answers ended. That is io.EOF only if the server succeeded and all of them came.
func (s *clientStream) explain(laneErr error) error {
	if !errors.Is(laneErr, io.EOF) && status.Code(laneErr) != codes.Unavailable {
		return laneErr
	}
	s.lane.cut()
	select {
	case <-s.succeeded:
		return laneErr
	case <-s.life.Done():
		if cause, ok := status.FromError(context.Cause(s.life)); ok {
			return cause.Err()
		}
		return status.FromContextError(s.life.Err()).Err()
	case <-time.After(statusTimeout):
		return broken(fmt.Errorf("%w, and no status followed", laneErr))
	}
}
