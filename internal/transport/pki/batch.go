package pki

import (
	"bufio"
	"errors"
	"net"
	"sync"

	"github.com/codedvolume/codedvolume/internal/transport/buffers"
	"github.com/codedvolume/codedvolume/internal/transport/nonblock"
)

const (
	tlsRecordBytes  = 16 << 10
	readBufferBytes = 128 << 10
	// pollingBufferBytes is for a caller that has a connection to each of thousands of agents.
	pollingBufferBytes = 2 << 10
)

// socket lies under TLS, which by itself makes a system call for each record of 16 KiB. It and TLS
// each have a buffer, so another in gRPC would only cost a copy.
type socket struct {
	net.Conn
	reader *bufio.Reader

	mu sync.Mutex
	// held, unless nil, gathers the records of one write.
	held []byte
}

func newSocket(raw net.Conn, bufferBytes int) *socket {
	raw = nonblock.Conn(raw)
	return &socket{Conn: raw, reader: bufio.NewReaderSize(raw, bufferBytes)}
}

func (s *socket) Read(p []byte) (int, error) { return s.reader.Read(p) }

func (s *socket) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.held == nil {
		return s.Conn.Write(p)
	}
	s.held = append(s.held, p...)
	return len(p), nil
}

func (s *socket) hold(room int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.held = buffers.Get(room)[:0]
}

func (s *socket) flush() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, err := s.Conn.Write(s.held)
	buffers.Put(s.held)
	s.held = nil
	return err
}

// batched is a TLS connection over a socket. It has one writer, as gRPC's connections do.
type batched struct {
	net.Conn
	socket *socket
}

func (b batched) Write(p []byte) (int, error) {
	if len(p) <= tlsRecordBytes {
		return b.Conn.Write(p)
	}
	b.socket.hold(len(p) + len(p)/64)
	n, err := b.Conn.Write(p)
	return n, errors.Join(err, b.socket.flush())
}
