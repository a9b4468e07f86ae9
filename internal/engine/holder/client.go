package holder

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/codedvolume/codedvolume/internal/engine/blockdev"
)

// notePatience bounds the wait for a holder that has only to take note of something.
const notePatience = 2 * time.Second

// Client is an engine's way to its holder, and the [blockdev.Host] of its device.
//
// It never closes its socket. The holder takes that for the end of the process, and lets a successor at the ledger.
type Client struct {
	wire     wire
	greeting reply
	// held is whether the holder keeps the device for a successor.
	held atomic.Bool
	// stopping ends when the device is to be released, and present when the holder has ended.
	stopping, present context.Context //nolint:containedctx // They are the holder's states, with their causes.
	stop              context.CancelCauseFunc

	mu      sync.Mutex
	lastID  uint64
	waiting map[uint64]chan reply
}

// stopError is a holder's reason to stop, which to an engine is as a signal of its own would be.
type stopError string

func (s stopError) Error() string { return string(s) }

func (stopError) Is(target error) bool { return target == context.Canceled }

// newClient takes over a descriptor, and waits for its turn with the holder.
func newClient(fd int) (*Client, error) {
	socket, err := socketOf(fd)
	if err != nil {
		return nil, fmt.Errorf("take the socket to the holder: %w", err)
	}
	c := &Client{wire: newWire(socket), waiting: map[uint64]chan reply{}}
	if c.greeting, err = c.receive(); err != nil {
		return nil, err
	}
	if err := CheckVersion(c.greeting.Version); err != nil {
		return nil, err
	}
	if c.Resuming() && c.greeting.conn == nil {
		return nil, errors.New("the holder sent no FUSE connection")
	}
	c.held.Store(c.Resuming())
	var lost context.CancelCauseFunc
	c.present, lost = context.WithCancelCause(context.Background())
	c.stopping, c.stop = context.WithCancelCause(c.present)
	go func() { lost(c.listen()) }()
	return c, nil
}

// InProcess returns the client of a holder in this process, whose device therefore outlives nothing. The holder says
// to stop when ctx ends.
func InProcess(ctx context.Context, c Config) (*Client, error) {
	socket, fd, err := newPair()
	if err != nil {
		return nil, err
	}
	engines := make(chan *net.UnixConn)
	stopping, stop := context.WithCancel(context.WithoutCancel(ctx))
	go func() { _ = hold(stopping, c, engines) }() // Its engine knows all that it could return.
	engines <- socket
	context.AfterFunc(ctx, stop)
	return newClient(fd)
}

func (c *Client) receive() (reply, error) {
	r, conn, err := receive[reply](c.wire)
	if r.conn = conn; errors.Is(err, io.EOF) {
		err = ErrGone
	} else if err != nil {
		err = fmt.Errorf("the engine cannot talk to its holder: %w", err)
	}
	return r, err
}

func (c *Client) listen() error {
	for {
		r, err := c.receive()
		if err != nil {
			return err
		}
		if r.Stop != "" {
			c.stop(stopError(r.Stop))
		}
		c.mu.Lock()
		caller := c.waiting[r.ID]
		delete(c.waiting, r.ID)
		c.mu.Unlock()
		if caller != nil {
			caller <- r
		} else if r.conn != nil {
			r.conn.Close()
		}
	}
}

func (c *Client) call(ctx context.Context, m call) (reply, error) {
	answer := make(chan reply, 1)
	c.mu.Lock()
	c.lastID++
	m.ID, c.waiting[c.lastID] = c.lastID, answer
	c.mu.Unlock()
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.waiting, m.ID)
	}()
	if deadline, ok := ctx.Deadline(); ok {
		// The holder gives up later, so that the caller sees its own context's cause.
		m.Patience = max(time.Until(deadline), 0) + notePatience
	}
	if err := send(c.wire, m, nil); errors.Is(err, unix.EPIPE) || errors.Is(err, unix.ECONNRESET) {
		return reply{}, ErrGone
	} else if err != nil {
		return reply{}, fmt.Errorf("the engine cannot talk to its holder: %w", err)
	}
	select {
	case r := <-answer:
		if r.Error != "" {
			return reply{}, errors.New(r.Error)
		}
		return r, nil
	case <-c.present.Done():
		return reply{}, context.Cause(c.present)
	case <-ctx.Done():
		return reply{}, ctx.Err()
	}
}

// note tells the holder something. One that is too slow to answer still finds the message.
func (c *Client) note(m call) {
	ctx, cancel := context.WithTimeout(context.Background(), notePatience)
	defer cancel()
	_, _ = c.call(ctx, m)
}

// Connect implements [blockdev.Host].
func (c *Client) Connect(ctx context.Context, tag string) (blockdev.Connection, error) {
	r, err := c.call(ctx, call{Op: opConnect, Tag: tag})
	if err != nil {
		return blockdev.Connection{}, err
	}
	if r.conn == nil {
		return blockdev.Connection{}, errors.New("the holder sent no FUSE connection")
	}
	return *r.conn, nil
}

// Attach implements [blockdev.Host].
func (c *Client) Attach(ctx context.Context, sectorBytes int64) (blockdev.Loop, error) {
	r, err := c.call(ctx, call{Op: opAttach, SectorBytes: sectorBytes})
	return r.Loop, err
}

// Resize implements [blockdev.Host].
func (c *Client) Resize(ctx context.Context, size int64) error {
	_, err := c.call(ctx, call{Op: opResize, SizeBytes: size})
	return err
}

// WriteBack implements [blockdev.Host].
func (c *Client) WriteBack(ctx context.Context, filesystem bool) error {
	_, err := c.call(ctx, call{Op: opWriteBack, Filesystem: filesystem})
	return err
}

// SetMerging implements [blockdev.Host].
func (c *Client) SetMerging(ctx context.Context, on bool) error {
	_, err := c.call(ctx, call{Op: opMerging, Merging: on})
	return err
}

// Release implements [blockdev.Host].
func (c *Client) Release() {
	c.held.Store(false)
	c.note(call{Op: opRelease})
}

// Offer makes the device outlive this engine, and must come before anyone is told of it. The holder keeps the memo, in
// memory alone, for [Memo] in each successor. A later offer replaces it.
func Offer[T any](ctx context.Context, c *Client, memo T) error {
	encoded, err := json.Marshal(memo)
	if err == nil {
		_, err = c.call(ctx, call{Op: opOffer, Memo: encoded})
	}
	if err != nil {
		return fmt.Errorf("offer the device to its holder: %w", err)
	}
	c.held.Store(true)
	return nil
}

// Resuming reports whether an earlier engine has left a device, which this one is to [Client.Resume].
func (c *Client) Resuming() bool { return c.greeting.Memo != nil }

// Memo returns what was last offered by an earlier engine, which may be of any build.
func Memo[T any](c *Client) (memo T, err error) {
	if err := json.Unmarshal(c.greeting.Memo, &memo); err != nil {
		return memo, fmt.Errorf("read what the last engine left with the holder: %w", err)
	}
	return memo, nil
}
