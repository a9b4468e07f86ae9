package sim

import (
	"context"
	"path"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/status"

	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

const (
	leastLatency = 50 * time.Microsecond
	// keepalive is how long a connection takes to notice that nothing gets through.
	keepalive = 20 * time.Second
)

var errUnreachable = status.Error(codes.Unavailable, "the connection failed")

// process is one life of an agent, an engine or the manager.
type process struct {
	// name is also its address.
	name string
	life context.Context
	kill context.CancelFunc
	// vanished is set if it died with its machine, so that its peers are told nothing.
	vanished bool

	service *grpc.ServiceDesc
	server  any
}

func (w *world) newProcess(name string) *process {
	p := &process{name: name}
	p.life, p.kill = context.WithCancel(w.life)
	return p
}

// fork returns a process at the same address, which dies with this one.
func (p *process) fork() *process {
	child := &process{name: p.name}
	child.life, child.kill = context.WithCancel(p.life)
	return child
}

func (p *process) dead() bool { return p.life.Err() != nil }

func (p *process) RegisterService(service *grpc.ServiceDesc, server any) {
	p.service, p.server = service, server
}

type route struct{ from, to string }

// cut stops the messages of a route. They wait, as TCP's do, or are refused at once.
type cut struct {
	until   time.Time
	refuses bool
}

type network struct {
	cuts                                map[route]cut
	lossUntil, delayUntil, repeatsUntil time.Time
}

// fate is what becomes of a message.
type fate struct {
	// delay is the time until it arrives or, if it is lost, until the connection breaks.
	delay time.Duration
	lost  bool
	// A repeat, unless zero, is the further time after which it arrives again.
	repeat time.Duration
}

func (w *world) send(r route, what string, message []byte) fate {
	d, n := w.event(r.from, what, r.to, hashMessage(message)), &w.network
	f := fate{delay: d.between(leastLatency, 8*leastLatency)}
	switch c := n.cuts[r]; {
	case active(c.until):
		if !active(n.cuts[route{r.to, r.from}].until) {
			w.count(oneWayPartition)
		}
		if f.lost = c.refuses || time.Until(c.until) > keepalive; !c.refuses {
			f.delay += min(time.Until(c.until), keepalive)
		}
	case active(n.lossUntil) && d.oneIn(8):
		w.count(messageLost)
		f.lost, f.delay = true, d.between(leastLatency, keepalive)
	case active(n.delayUntil) && d.oneIn(6):
		w.count(messageLate)
		f.delay = d.between(4*time.Millisecond, keepalive)
		w.until(f.delay)
	case active(n.repeatsUntil) && d.oneIn(3):
		w.count(messageRepeated)
		f.repeat = d.between(time.Millisecond, keepalive)
	}
	for _, n := range w.nodes {
		if pause := n.pause(f.delay); pause > 0 && (n.name == r.to || n.name == r.from) {
			w.count(agentPaused)
			f.delay += pause + d.between(leastLatency, 8*leastLatency)
		}
	}
	return f
}

// conn is the way from a process to whatever agent is at an address.
type conn struct {
	world *world
	from  *process
	to    *node
}

func (w *world) dialer(from *process) peer.Dialer {
	return func(address string) (peer.Conn, error) {
		w.mu.Lock()
		defer w.mu.Unlock()
		return conn{w, from, w.node(address)}, nil
	}
}

func (c conn) out() route  { return route{c.from.name, c.to.name} }
func (c conn) back() route { return route{c.to.name, c.from.name} }

func (conn) Close() error { return nil }

// marshal and unmarshal carry a call's messages as gRPC does, by the product's codec.
func marshal(message any) []byte {
	wire, err := peer.Codec{}.Marshal(message)
	if err != nil {
		panic(err)
	}
	defer wire.Free()
	return wire.Materialize()
}

func unmarshal(b []byte, message any) error {
	return peer.Codec{}.Unmarshal(mem.BufferSlice{mem.SliceBuffer(b)}, message)
}

func contextStatus(ctx context.Context) error { return status.FromContextError(ctx.Err()).Err() }

// frame is a message or, if it has an error, the end of a call.
type frame struct {
	message []byte
	err     error
	arrival time.Time
}

// Invoke makes a call. A request that has left arrives whether or not its caller still waits or lives.
func (c conn) Invoke(ctx context.Context, method string, request, response any, _ ...grpc.CallOption) error {
	if ctx.Err() != nil {
		return contextStatus(ctx)
	}
	serving, abandon := context.WithCancel(context.Background())
	defer abandon()
	answer := make(chan frame, 1)
	c.request(serving, path.Base(method), request, answer)
	select {
	case f := <-answer:
		if f.err != nil {
			return f.err
		}
		return unmarshal(f.message, response)
	case <-ctx.Done():
		return contextStatus(ctx)
	}
}

func (c conn) request(serving context.Context, method string, request any, answer chan<- frame) {
	w, message := c.world, marshal(request)
	w.mu.Lock()
	defer w.mu.Unlock()
	if c.from.dead() {
		w.after(time.Second, func() { answer <- frame{err: errUnreachable} })
		return
	}
	w.observe(c.from, request)
	f := w.send(c.out(), method, message)
	w.spawn(func() {
		if w.sleep(f.delay); f.lost {
			answer <- frame{err: errUnreachable}
			return
		}
		if serving.Err() != nil {
			serving = context.Background() // The cancellation is later still.
		}
		result := c.serve(serving, method, message)
		back := w.send(c.back(), "answer to "+method, result.message)
		if w.sleep(back.delay); back.lost || c.from.dead() {
			result = frame{err: errUnreachable}
		}
		answer <- result
	})
	if f.repeat != 0 {
		w.after(f.delay+f.repeat, func() { c.serve(context.Background(), method, message) })
	}
}

// serve runs a call on the agent that is up, if one is.
func (c conn) serve(ctx context.Context, method string, message []byte) frame {
	p := c.to.process
	if !c.to.up() {
		return frame{err: errUnreachable}
	}
	var request, response any
	err := status.Error(codes.Unimplemented, method)
	decode := func(m any) error {
		request = m
		return unmarshal(message, m)
	}
	for _, m := range p.service.Methods {
		if m.MethodName == method {
			c.world.outside(func() { response, err = m.Handler(p.server, ctx, decode, nil) })
		}
	}
	switch {
	case p.dead():
		return frame{err: errUnreachable}
	case err != nil:
		return frame{err: status.Convert(err).Err()}
	}
	c.world.audit(c.to, request)
	return frame{message: marshal(response)}
}

// probe reaches an agent at once and through every fault. It is how the simulator looks at the truth.
type probe struct{ conn }

func (p probe) Invoke(ctx context.Context, method string, request, response any, _ ...grpc.CallOption) error {
	p.world.mu.Lock()
	defer p.world.mu.Unlock()
	f := p.serve(ctx, path.Base(method), marshal(request))
	if f.err != nil {
		return f.err
	}
	return unmarshal(f.message, response)
}
