package pki

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"github.com/codedvolume/codedvolume/internal/transport/lane"
)

// Credentials secures connections to and from agents. It asks its source at every
// handshake, so a renewed certificate needs no restart. While the source is unusable, as
// it is halfway through a renewal, the last good bundle serves.
type Credentials struct {
	source   func() (Bundle, error)
	lastGood atomic.Pointer[keys]
	warned   rate.Sometimes
}

// NewCredentials returns credentials that take their bundle from source.
func NewCredentials(source func() (Bundle, error)) *Credentials {
	return &Credentials{source: source, warned: rate.Sometimes{Interval: time.Minute}}
}

// Load returns credentials that take their bundle from dir, which must hold a good one now.
func Load(dir string) (*Credentials, error) {
	c := NewCredentials(func() (Bundle, error) { return ReadBundle(dir) })
	if _, err := c.current(); err != nil {
		return nil, fmt.Errorf("load certificates from %s: %w", dir, err)
	}
	return c, nil
}

// Identity returns what the present certificate says of its holder.
func (c *Credentials) Identity() (Identity, error) {
	k, err := c.current()
	if err != nil {
		return Identity{}, err
	}
	return k.identity, nil
}

// DialOptions secure a connection to an agent, and refuse a server that is anything else.
func (c *Credentials) DialOptions() []grpc.DialOption {
	return append(lane.DialOptions(transport{c, readBufferBytes}), grpc.WithReadBufferSize(0))
}

// PollingDialOptions are DialOptions for a connection that carries only small calls, and keeps small buffers.
func (c *Credentials) PollingDialOptions() []grpc.DialOption {
	return append(lane.DialOptions(transport{c, pollingBufferBytes}), grpc.WithReadBufferSize(0), grpc.WithWriteBufferSize(pollingBufferBytes))
}

// ServerOptions make an agent demand a certificate, and hold each caller to its role.
func (c *Credentials) ServerOptions() []grpc.ServerOption {
	// Lanes come first, so that their messages are checked too.
	return append(lane.ServerOptions(transport{c, readBufferBytes}),
		grpc.ReadBufferSize(0),
		grpc.ChainUnaryInterceptor(authorizeUnary),
		grpc.ChainStreamInterceptor(authorizeStream),
	)
}

func (c *Credentials) current() (*keys, error) {
	var k *keys
	b, err := c.source()
	if err == nil {
		k, err = b.parse()
	}
	if err == nil {
		c.lastGood.Store(k)
		return k, nil
	}
	if k = c.lastGood.Load(); k == nil {
		return nil, err
	}
	c.warned.Do(func() { slog.Warn("keeping the previous certificate, since the new one is unusable", "error", err) })
	return k, nil
}

// transport is gRPC's own TLS, configured afresh for each handshake.
type transport struct {
	credentials *Credentials
	bufferBytes int
}

func (t transport) fresh() (credentials.TransportCredentials, error) {
	k, err := t.credentials.current()
	if err != nil {
		return nil, err
	}
	return credentials.NewTLS(&tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{k.pair},
		RootCAs:      k.roots,
		ClientCAs:    k.roots,
		ClientAuth:   tls.RequireAndVerifyClientCert,
		// Connections are long-lived and carry bulk data.
		SessionTicketsDisabled:      true,
		DynamicRecordSizingDisabled: true,
	}), nil
}

func (t transport) ClientHandshake(ctx context.Context, _ string, raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	fresh, err := t.fresh()
	if err != nil {
		return nil, nil, err
	}
	under := newSocket(raw, t.bufferBytes)
	conn, auth, err := fresh.ClientHandshake(ctx, agentName, under)
	if err != nil {
		return nil, nil, err
	}
	return batched{conn, under}, auth, nil
}

// caller is a connection's verified peer.
type caller struct {
	credentials.TLSInfo
	identity Identity
}

func (t transport) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	fresh, err := t.fresh()
	if err != nil {
		return nil, nil, err
	}
	under := newSocket(raw, t.bufferBytes)
	conn, auth, err := fresh.ServerHandshake(under)
	if err != nil {
		return nil, nil, err
	}
	info, _ := auth.(credentials.TLSInfo)
	if len(info.State.VerifiedChains) == 0 {
		return nil, nil, errors.Join(errors.New("the caller has no verified certificate"), conn.Close())
	}
	id, err := identityOf(info.State.VerifiedChains[0][0])
	if err != nil {
		return nil, nil, errors.Join(err, conn.Close())
	}
	return batched{conn, under}, caller{TLSInfo: info, identity: id}, nil
}

func (transport) Info() credentials.ProtocolInfo {
	return credentials.ProtocolInfo{SecurityProtocol: "tls"}
}

func (t transport) Clone() credentials.TransportCredentials { return t }

func (transport) OverrideServerName(string) error {
	return errors.New("agents are known by role, not by name")
}
