package sim

import (
	"bytes"
	"context"
	"io"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/status"

	"github.com/codedvolume/codedvolume/internal/transport/lane"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// windowFrames is how many messages may be under way in one direction of a stream.
const windowFrames = 64

// end is one side of a stream. Its messages travel in a lane's frames. They arrive in order,
// and the stream breaks at the first that is lost.
type end struct {
	world   *world
	process *process
	route   route
	ctx     context.Context
	other   *end
	inbox   chan frame
	// last is when the last frame that this side sent arrives, and finished is set once no other can follow.
	last     time.Time
	finished bool
	// reset ends ctx on the server's side.
	reset context.CancelFunc
}

func (e *end) Context() context.Context { return e.ctx }

func (e *end) SendMsg(m any) error {
	var framed bytes.Buffer
	if err := lane.Send(&framed, m); err != nil {
		return err
	}
	w, message := e.world, framed.Bytes()
	w.mu.Lock()
	defer w.mu.Unlock()
	if e.finished || e.ctx.Err() != nil || e.process.dead() {
		return io.EOF
	}
	w.observe(e.process, m)
	f := w.send(e.route, "stream", message)
	if f.lost || len(e.other.inbox) >= windowFrames {
		e.finish(f.delay, errUnreachable)
		e.other.finish(f.delay+1, errUnreachable)
		return nil
	}
	e.post(f.delay, frame{message: message})
	if f.repeat != 0 {
		e.post(f.delay, frame{message: message})
	}
	return nil
}

func (e *end) post(delay time.Duration, f frame) {
	e.last = later(e.last.Add(1), time.Now().Add(delay))
	f.arrival = e.last
	e.other.inbox <- f
}

// finish tells the other side that the stream has ended.
func (e *end) finish(delay time.Duration, err error) {
	if e.finished {
		return
	}
	e.finished = true
	e.post(delay, frame{err: err})
	if e.other.reset != nil {
		time.AfterFunc(time.Until(e.last)+1, e.other.reset)
	}
}

// hangUp ends the stream from this side.
func (e *end) hangUp(err error) {
	if e.finished || e.world.life.Err() != nil {
		return
	}
	f := e.world.send(e.route, "hang up", nil)
	if f.lost || e.process.dead() {
		err = errUnreachable
	}
	if e.process.vanished {
		f.delay += keepalive
	}
	e.finish(f.delay, err)
}

func (e *end) RecvMsg(m any) error {
	if e.ctx.Err() != nil {
		return contextStatus(e.ctx)
	}
	select {
	case f := <-e.inbox:
		if peer.Sleep(e.ctx, time.Until(f.arrival)) != nil {
			return contextStatus(e.ctx)
		}
		if f.err != nil {
			return f.err
		}
		if e.process.dead() {
			return errUnreachable
		}
		return lane.Receive(bytes.NewReader(f.message), m)
	case <-e.ctx.Done():
		return contextStatus(e.ctx)
	}
}

// The product uses none of the methods that these leave nil.
type (
	clientStream struct {
		*end
		unusedClientMethods
	}
	serverStream struct {
		*end
		unusedServerMethods
	}
	unusedClientMethods struct{ grpc.ClientStream }
	unusedServerMethods struct{ grpc.ServerStream }
)

func (c conn) NewStream(ctx context.Context, desc *grpc.StreamDesc, _ string, _ ...grpc.CallOption) (grpc.ClientStream, error) {
	w := c.world
	w.mu.Lock()
	defer w.mu.Unlock()
	if ctx.Err() != nil {
		return nil, contextStatus(ctx)
	}
	if c.from.dead() || !c.to.up() {
		return nil, errUnreachable
	}
	p := c.to.process
	client := &end{world: w, process: c.from, route: c.out(), ctx: ctx, inbox: make(chan frame, windowFrames+2)}
	server := &end{world: w, process: p, route: c.back(), other: client, inbox: make(chan frame, windowFrames+2)}
	server.ctx, server.reset = context.WithCancel(p.life)
	client.other = server
	context.AfterFunc(ctx, func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		client.hangUp(contextStatus(ctx))
	})
	w.spawn(func() {
		defer server.reset()
		var err error
		w.outside(func() { err = desc.Handler(p.server, serverStream{end: server}) })
		if err = status.Convert(err).Err(); err == nil {
			err = io.EOF
		}
		server.hangUp(err)
	})
	return clientStream{end: client}, nil
}
