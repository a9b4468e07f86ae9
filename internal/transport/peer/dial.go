// Package peer is how engines and agents reach agents: connections, fan-out, and the translation
// between messages and stored types.
package peer

import (
	"io"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/experimental"
	"google.golang.org/grpc/keepalive"
)

const (
	// MaxMessageBytes bounds every message.
	MaxMessageBytes = 16 << 20
	// MaxReadRanges and MaxReadBytes bound one Read call.
	MaxReadRanges = 1024
	MaxReadBytes  = 4 << 20
	// MaxProjectBytes bounds the range of one Project call. It fits the longest record.
	MaxProjectBytes = 4 << 20

	// Fixed windows keep a link of 10 Gbit/s full, and spare the pings that would size them.
	streamWindowBytes = 4 << 20
	connWindowBytes   = 16 << 20
	readBufferBytes   = 64 << 10
	writeBufferBytes  = 256 << 10
	maxStreams        = 256
	// Standing workers keep their grown stacks. A call that finds none idle gets a goroutine of its own.
	streamWorkers     = 16
	keepaliveInterval = 10 * time.Second
)

// Conn is a connection to one agent.
type Conn interface {
	grpc.ClientConnInterface
	io.Closer
}

// Dialer returns a connection without waiting for it to be made.
type Dialer func(address string) (Conn, error)

// GRPC returns the dialer of real connections. The options must include credentials.
func GRPC(options ...grpc.DialOption) Dialer {
	options = append([]grpc.DialOption{
		grpc.WithNoProxy(),
		grpc.WithIdleTimeout(0),
		grpc.WithDisableRetry(),
		grpc.WithStaticStreamWindowSize(streamWindowBytes),
		grpc.WithStaticConnWindowSize(connWindowBytes),
		grpc.WithReadBufferSize(readBufferBytes),
		grpc.WithWriteBufferSize(writeBufferBytes),
		experimental.WithBufferPool(pool{}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(MaxMessageBytes), grpc.ForceCodecV2(Codec{})),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: keepaliveInterval, Timeout: keepaliveInterval}),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 50 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: time.Second},
			MinConnectTimeout: 5 * time.Second,
		}),
	}, options...)
	return func(address string) (Conn, error) { return grpc.NewClient("passthrough:///"+address, options...) }
}

// ServerOptions returns the server's side of the settings in [GRPC].
func ServerOptions() []grpc.ServerOption {
	return []grpc.ServerOption{
		grpc.StaticStreamWindowSize(streamWindowBytes),
		grpc.StaticConnWindowSize(connWindowBytes),
		grpc.ReadBufferSize(readBufferBytes),
		grpc.WriteBufferSize(writeBufferBytes),
		experimental.BufferPool(pool{}),
		grpc.ForceServerCodecV2(Codec{}),
		grpc.NumStreamWorkers(streamWorkers),
		grpc.MaxRecvMsgSize(MaxMessageBytes),
		grpc.MaxConcurrentStreams(maxStreams),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: keepaliveInterval, Timeout: keepaliveInterval}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: keepaliveInterval / 2, PermitWithoutStream: true}),
	}
}
