// Package holder lets a block device outlive its engine.
//
// A holder keeps one device's [blockdev.Anchor], and lends it to one engine after another. Each engine is a process,
// and its time with the device is a life. A supervisor starts the next life when one ends. The holder is outside the
// path of I/O, and knows nothing of volumes.
package holder

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/blockdev"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

const (
	// maxUnsettled is how many lives in a row may end before they have settled. A life settles when it has answered
	// all that its predecessors left, or has waited for agents or space until it is settledAge old.
	maxUnsettled = 10
	settledAge   = time.Minute
	// pacedLives is about how many lives that do not settle a managed holder lets start within its patience. Each may
	// take an epoch, and load the volume's index.
	pacedLives = 60
	// DefaultPatience outlasts the kubelet's first five restarts of a container.
	DefaultPatience = 5 * time.Minute
	// stopPatience is how long a holder that is to stop waits for an engine to make the last flush.
	stopPatience = 3 * time.Second
	// maxWaitingCalls bounds those of one engine that wait for the kernel.
	maxWaitingCalls = 16
)

// Config says how to hold a device.
type Config struct {
	// Tag, unless empty, is the only tag that the device may have.
	Tag string
	// Patience is how long I/O waits while there is no engine. Zero means five minutes.
	Patience time.Duration
	// Offered, unless nil, is called once, when the device may be used.
	Offered func(path string)
	Logger  *slog.Logger

	// managed is set if engines that keep failing may yet be replaced by another build. They then get all of Patience.
	managed bool
}

type holder struct {
	Config
	anchor *blockdev.Anchor
	// unsettled counts the latest lives that did not settle.
	unsettled int
	// served is when the last life that settled ended, and vacated when the last of all did.
	served, vacated time.Time

	mu   sync.Mutex
	loop blockdev.Loop
	// memo is nil until the device has been offered, and again once it has been released.
	memo json.RawMessage
}

// life is what a holder knows of one engine.
type life struct {
	wire
	settled, released bool
	// reported is whether the engine has said why it exits, and cause is nil for a clean stop.
	reported bool
	cause    error
}

// hold serves the engines that come, one at a time, until the device has ended. It returns why, or nil after a clean
// stop, which ctx asks for.
func hold(ctx context.Context, c Config, engines <-chan *net.UnixConn) error {
	h := &holder{Config: c, anchor: blockdev.NewAnchor(c.Logger)}
	h.Patience = cmp.Or(h.Patience, DefaultPatience)
	defer h.anchor.Release()
	for {
		socket, err := h.awaitEngine(ctx, engines)
		if socket == nil {
			return err
		}
		_ = peer.Sleep(ctx, time.Until(h.vacated.Add(h.pause()))) // The engine is told of the end.
		l, born := &life{wire: newWire(socket)}, time.Now()
		err = h.serve(ctx, l)
		_ = socket.Close()
		h.vacated = time.Now()
		if h.unsettled++; l.settled || time.Since(born) > settledAge {
			h.unsettled, h.served = 0, h.vacated
		}
		switch {
		case !errors.Is(err, io.EOF):
			// That engine may be alive, so no other can be let near the ledger.
			return fmt.Errorf("the holder cannot talk to its engine: %w", err)
		case h.memo == nil && l.reported:
			return l.cause
		case l.released:
			return errors.New("the engine died as it stopped, so writes since the last flush may be lost")
		case h.memo == nil:
			return errors.New("the engine died before its device was ready")
		case h.unsettled >= maxUnsettled && (!h.managed || time.Since(h.served) >= h.Patience):
			return fmt.Errorf("the device has failed, since %d engines in a row ended before they had resumed it. The last: %w",
				h.unsettled, cmp.Or(l.cause, errors.New("it crashed or was killed")))
		}
	}
}

// pause is the least time between two lives. Only the holder knows of each that it did not settle, however it ended.
func (h *holder) pause() time.Duration {
	if !h.managed {
		return 0
	}
	return h.Patience / pacedLives * time.Duration(min(h.unsettled, maxUnsettled)) / maxUnsettled
}

// awaitEngine returns no socket if the device is to end.
func (h *holder) awaitEngine(ctx context.Context, engines <-chan *net.UnixConn) (*net.UnixConn, error) {
	var expired <-chan time.Time
	if h.memo != nil {
		expired = time.After(h.Patience)
	}
	select {
	case socket := <-engines:
		return socket, nil
	case <-expired:
		return nil, fmt.Errorf("the device has failed, since it has had no engine for %s", h.Patience)
	case <-ctx.Done():
	}
	if h.memo == nil {
		return nil, nil
	}
	select {
	case socket := <-engines:
		return socket, nil
	case <-time.After(stopPatience):
		return nil, errors.New("the holder was stopped while it had no engine, so writes since the last flush may be lost")
	}
}

// serve answers an engine. It returns io.EOF when that has ended.
func (h *holder) serve(ctx context.Context, l *life) error {
	greeting := reply{Version: Version}
	if h.memo != nil {
		conn, err := h.anchor.Reconnect()
		if err != nil {
			return err
		}
		greeting.Loop, greeting.Memo, greeting.conn = h.loop, h.memo, &conn
	}
	l.send(greeting)
	defer context.AfterFunc(ctx, func() { l.send(reply{Stop: context.Cause(ctx).Error()}) })()

	var waiting sync.WaitGroup
	defer waiting.Wait()
	alive, died := context.WithCancel(context.WithoutCancel(ctx))
	defer died()
	for places := make(chan struct{}, maxWaitingCalls); ; {
		c, _, err := receive[call](l.wire)
		if err != nil {
			return err
		}
		if c.Op != opAttach && c.Op != opResize && c.Op != opWriteBack && c.Op != opMerging {
			r, err := h.carryOut(alive, l, c)
			l.answer(c, r, err)
			continue
		}
		select {
		case places <- struct{}{}:
			waiting.Go(func() {
				r, err := h.askKernel(alive, c)
				<-places
				l.answer(c, r, err)
			})
		default:
			l.answer(c, reply{}, errors.New("too many earlier calls to the holder still wait for the device"))
		}
	}
}

// send leaves it to receive to notice an engine that has ended.
func (l *life) send(r reply) {
	if _ = send(l.wire, r, r.conn); r.conn != nil {
		r.conn.Close()
	}
}

func (l *life) answer(c call, r reply, err error) {
	if r.ID = c.ID; err != nil {
		r = reply{ID: c.ID, Error: err.Error()}
	}
	l.send(r)
}

// carryOut does a call that does not wait.
func (h *holder) carryOut(ctx context.Context, l *life, c call) (reply, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch c.Op {
	case opConnect:
		if h.Tag != "" && c.Tag != h.Tag {
			return reply{}, fmt.Errorf("the engine's tag is %q, and its holder's %q: give both the same --tag", c.Tag, h.Tag)
		}
		conn, err := h.anchor.Connect(ctx, c.Tag)
		return reply{conn: &conn}, err
	case opOffer:
		if h.loop.Path == "" || l.released || len(c.Memo) == 0 || len(c.Memo) > maxMessageBytes/2 {
			return reply{}, fmt.Errorf("an offer needs a device, and a memo of at most %d bytes", maxMessageBytes/2)
		}
		if h.memo == nil {
			if l.settled = true; h.Offered != nil {
				h.Offered(h.loop.Path)
			}
		}
		h.memo = c.Memo
	case opSettle:
		l.settled = true
	case opRelease:
		h.memo, l.released = nil, true
		h.anchor.Release()
	case opReport:
		if l.reported = true; c.Cause != "" {
			l.cause = errors.New(c.Cause)
		}
	default:
		return reply{}, fmt.Errorf("a holder of version %d has no operation %q", Version, c.Op)
	}
	return reply{}, nil
}

// askKernel does a call that waits for the engine to answer the kernel.
func (h *holder) askKernel(ctx context.Context, c call) (r reply, err error) {
	if c.Patience > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, c.Patience)
		defer cancel()
	}
	switch c.Op {
	case opResize:
		return r, h.anchor.Resize(ctx, c.SizeBytes)
	case opWriteBack:
		return r, h.anchor.WriteBack(ctx, c.Filesystem)
	case opMerging:
		return r, h.anchor.SetMerging(ctx, c.Merging)
	default:
		if r.Loop, err = h.anchor.Attach(ctx, c.SectorBytes); err == nil {
			h.mu.Lock()
			defer h.mu.Unlock()
			h.loop = r.Loop
		}
		return r, err
	}
}
