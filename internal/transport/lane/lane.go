// Package lane gives the messages of a gRPC stream a connection of their own.
//
// gRPC passes each message between goroutines at both ends, and cuts it into frames. Waking those
// goroutines costs more than a small read or write does. On a lane the sender writes to the socket and the
// receiver reads from it. The stream stays open beside its lane, and still carries the caller's identity,
// cancellation, keepalives and the final status.
//
// Two things differ from gRPC. A stream that fails may lose the answers sent just before. And a lane that
// falls silent while its stream is sound shows only as a late answer, so callers need timeouts of their own.
//
// A caller connects to the server's gRPC port with its usual credentials, and sends the greeting and a
// random key. The server answers with the greeting. The caller then opens the stream, with the key in its
// metadata. If it gets no lane it names none, and gRPC carries the messages.
package lane

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"math"
	"net"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/codedvolume/codedvolume/internal/transport/buffers"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

const (
	// greeting differs from HTTP/2's in its first byte.
	greeting    = "codedvolume lane 1\n"
	keyBytes    = 16
	metadataKey = "codedvolume-lane-bin"
	// setupTimeout bounds the wait for a lane, and a lane's wait for its stream.
	setupTimeout = 5 * time.Second
	// statusTimeout bounds the wait for a stream's status once its lane has ended.
	statusTimeout = 5 * time.Second

	// A frame is two little-endian lengths, a message without its bulk field, and that field's bytes.
	prefixBytes = 8
	// endOfMessages, as the first length, says that the sender has no more.
	endOfMessages = math.MaxUint32
	// So much of a bulk field is copied behind the rest of its message, to save a write.
	joinedBytes = 64 << 10
	// The rest is written in pieces that stay in the processor's cache while they are encrypted.
	pieceBytes = 256 << 10
)

type key [keyBytes]byte

// conn is a secured connection: a lane, or one that a server has looked at and left to gRPC. One
// goroutine may send while another receives.
type conn struct {
	net.Conn
	reader *bufio.Reader
	raw    net.Conn
}

func newConn(secured, raw net.Conn) *conn {
	return &conn{Conn: secured, reader: bufio.NewReader(secured), raw: raw}
}

func (c *conn) Read(p []byte) (int, error) { return c.reader.Read(p) }

// cut closes the connection at once. Closing TLS would first wait to say so.
func (c *conn) cut() { _ = c.raw.Close() }

func (c *conn) expectGreeting() error {
	var got [len(greeting)]byte
	if _, err := io.ReadFull(c, got[:]); err != nil {
		return err
	}
	if string(got[:]) != greeting {
		return fmt.Errorf("%q is not the greeting of a lane", got)
	}
	return nil
}

func broken(err error) error {
	return status.Errorf(codes.Unavailable, "the connection broke: %v", err)
}

// Send writes a message as one frame. It treats the memory of a bulk field as [peer.Bulk] says. Its errors
// carry a status.
func Send(c io.Writer, v any) error {
	m, err := peer.Message(v)
	if err != nil {
		return err
	}
	var data []byte
	if field, givenUp := peer.Bulk(m); field != nil {
		if data, *field = *field, nil; givenUp {
			defer buffers.Put(data)
		} else {
			defer func() { *field = data }()
		}
	}
	headBytes, joined := proto.Size(m), min(len(data), joinedBytes)
	if err := checkSize(uint64(headBytes + len(data))); err != nil {
		return err
	}
	first := buffers.Get(prefixBytes + headBytes + joined)
	defer buffers.Put(first)
	first, err = proto.MarshalOptions{UseCachedSize: true}.MarshalAppend(appendPrefix(first[:0], uint32(headBytes), uint32(len(data))), m)
	if err != nil {
		return status.Errorf(codes.Internal, "encode a message: %v", err)
	}
	_, err = c.Write(append(first, data[:joined]...))
	for at := joined; err == nil && at < len(data); at += pieceBytes {
		_, err = c.Write(data[at:min(at+pieceBytes, len(data))])
	}
	if err != nil {
		return broken(err)
	}
	return nil
}

// sendEnd reports no failure, since the other side will notice it.
func (c *conn) sendEnd() { _, _ = c.Write(appendPrefix(nil, endOfMessages, 0)) }

func appendPrefix(b []byte, headBytes, dataBytes uint32) []byte {
	return binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(b, headBytes), dataBytes)
}

func checkSize(bytes uint64) error {
	if bytes > peer.MaxMessageBytes {
		return status.Errorf(codes.ResourceExhausted, "a message of %d bytes is over the limit of %d", bytes, peer.MaxMessageBytes)
	}
	return nil
}

// Receive reads one frame. It returns io.EOF only if the sender said that it has no more. Other errors carry a status.
func Receive(c io.Reader, v any) error {
	m, err := peer.Message(v)
	if err != nil {
		return err
	}
	var prefix [prefixBytes]byte
	if _, err := io.ReadFull(c, prefix[:]); err != nil {
		return broken(err)
	}
	headBytes, dataBytes := binary.LittleEndian.Uint32(prefix[:]), binary.LittleEndian.Uint32(prefix[4:])
	if headBytes == endOfMessages {
		return io.EOF
	}
	if err := checkSize(uint64(headBytes) + uint64(dataBytes)); err != nil {
		return err
	}
	head := buffers.Get(int(headBytes))
	defer buffers.Put(head)
	if _, err := io.ReadFull(c, head); err != nil {
		return broken(err)
	}
	if err := proto.Unmarshal(head, m); err != nil {
		return status.Errorf(codes.Internal, "decode a message: %v", err)
	}
	if dataBytes == 0 {
		return nil
	}
	field, _ := peer.Bulk(m)
	if field == nil {
		return status.Errorf(codes.Internal, "%T came with data, and has no field for it", m)
	}
	*field = buffers.Get(int(dataBytes))
	if _, err := io.ReadFull(c, *field); err != nil {
		return broken(err)
	}
	return nil
}
