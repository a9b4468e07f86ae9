package holder

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/codedvolume/codedvolume/internal/engine/blockdev"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
)

// A holder outlives many builds of the engine. So fields and operations may be added to these messages, and never
// changed. Each is one packet of JSON.

// Version numbers the protocol together with the ledger's layout.
const Version = handoff.HolderVersion

// maxMessageBytes bounds a memo too.
const maxMessageBytes = 64 << 10

// CheckVersion returns nil if this build can serve under a holder of a version.
func CheckVersion(version int) error {
	if version != Version {
		return fmt.Errorf("the holder has version %d, and this build can serve only under version %d: use the holder's release, or attach the volume anew", version, Version)
	}
	return nil
}

type operation string

// The first five are the methods of [blockdev.Host].
const (
	opConnect   operation = "connect"
	opAttach    operation = "attach"
	opResize    operation = "resize"
	opWriteBack operation = "writeBack"
	opRelease   operation = "release"
	opOffer     operation = "offer"
	opSettle    operation = "settle"
	// opReport says why the engine is about to exit.
	opReport operation = "report"
)

// call goes from an engine to its holder.
type call struct {
	// ID is above zero.
	ID uint64    `json:"id"`
	Op operation `json:"op"`
	// Patience, unless zero, is how long an answer may be of use.
	Patience    time.Duration   `json:"patience,omitempty"`
	Tag         string          `json:"tag,omitempty"`
	SectorBytes int64           `json:"sectorBytes,omitempty"`
	SizeBytes   int64           `json:"sizeBytes,omitempty"`
	Filesystem  bool            `json:"filesystem,omitempty"`
	Memo        json.RawMessage `json:"memo,omitempty"`
	// Cause is empty for a clean stop.
	Cause string `json:"cause,omitempty"`
}

// reply goes from a holder to its engine. The first is a greeting, which has the Version, and for an engine that is to
// resume the Loop, the Memo and the connection's descriptors.
type reply struct {
	// ID is that of a call, or zero if this answers none.
	ID      uint64          `json:"id,omitempty"`
	Error   string          `json:"error,omitempty"`
	Version int             `json:"version,omitempty"`
	Loop    blockdev.Loop   `json:"loop,omitzero"`
	Memo    json.RawMessage `json:"memo,omitempty"`
	// Stop, unless empty, says why the engine is to flush and release the device.
	Stop string `json:"stop,omitempty"`

	// conn, unless nil, travels beside the packet.
	conn *blockdev.Connection
}

// wire is one end of the socket between a holder and an engine. Any goroutine may send, and one receives.
type wire struct {
	socket *net.UnixConn
	buffer []byte
}

func newWire(socket *net.UnixConn) wire { return wire{socket, make([]byte, maxMessageBytes)} }

func send[T call | reply](w wire, message T, conn *blockdev.Connection) error {
	packet, err := json.Marshal(message)
	if err != nil {
		return err
	}
	if len(packet) > maxMessageBytes {
		return fmt.Errorf("a message of %d bytes is too long for a holder, which takes %d", len(packet), maxMessageBytes)
	}
	var rights []byte
	if conn != nil {
		rights = unix.UnixRights(conn.FUSE, conn.Region)
	}
	_, _, err = w.socket.WriteMsgUnix(packet, rights, nil)
	return err
}

// receive returns io.EOF once the other process has ended.
func receive[T call | reply](w wire) (message T, conn *blockdev.Connection, err error) {
	control := make([]byte, unix.CmsgSpace(2*4))
	n, controlBytes, flags, _, err := w.socket.ReadMsgUnix(w.buffer, control)
	if errors.Is(err, io.EOF) || errors.Is(err, unix.ECONNRESET) || err == nil && n == 0 {
		return message, nil, io.EOF
	} else if err != nil {
		return message, nil, err
	}
	if flags&(unix.MSG_TRUNC|unix.MSG_CTRUNC) != 0 {
		return message, nil, errors.New("a message was cut short, or no more files may be opened")
	}
	if messages, _ := unix.ParseSocketControlMessage(control[:controlBytes]); len(messages) == 1 {
		if fds, _ := unix.ParseUnixRights(&messages[0]); len(fds) == 2 {
			conn = &blockdev.Connection{FUSE: fds[0], Region: fds[1]}
		}
	}
	return message, conn, json.Unmarshal(w.buffer[:n], &message)
}

// socketOf takes over a descriptor.
func socketOf(fd int) (*net.UnixConn, error) {
	file := os.NewFile(uintptr(fd), "holder")
	defer func() { _ = file.Close() }() // The connection has its own copy.
	conn, err := net.FileConn(file)
	if err != nil {
		return nil, err
	}
	socket, ok := conn.(*net.UnixConn)
	if !ok {
		return nil, errors.Join(errors.New("it is not a Unix socket"), conn.Close())
	}
	return socket, nil
}

// newPair returns a holder's end of a socket, and the descriptor of the engine's.
func newPair() (*net.UnixConn, int, error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, 0, fmt.Errorf("make a socket for the engine: %w", err)
	}
	socket, err := socketOf(fds[0])
	if err != nil {
		_ = unix.Close(fds[1])
	}
	return socket, fds[1], err
}
