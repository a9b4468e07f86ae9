package peer

import (
	"context"
	"errors"
	"runtime"
	"testing"
	"testing/synctest"
	"time"
	"weak"

	"google.golang.org/grpc"

	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
)

const testPatience = 30 * time.Second

var errBroken = errors.New("the stream broke")

// scripted is an agent whose streams give what a test puts in them.
type scripted struct {
	agentpb.AgentClient
	streams []*scriptedStream
}

type scriptedStream struct {
	grpc.ClientStream
	ended <-chan struct{}
	// A ticket is answered, and zero breaks the stream.
	script chan uint64
}

func (a *scripted) Read(ctx context.Context, _ ...grpc.CallOption) (agentpb.Agent_ReadClient, error) {
	s := &scriptedStream{ended: ctx.Done(), script: make(chan uint64)}
	a.streams = append(a.streams, s)
	return s, nil
}

func (s *scriptedStream) Send(*agentpb.ReadRequest) error { return nil }

func (s *scriptedStream) Recv() (*agentpb.ReadResponse, error) {
	select {
	case ticket := <-s.script:
		if ticket == 0 {
			return nil, errBroken
		}
		return &agentpb.ReadResponse{Ticket: ticket}, nil
	case <-s.ended:
		return nil, context.Canceled
	}
}

func TestEveryReadEndsOnce(t *testing.T) {
	type step func(*scripted, func())
	read := func(_ *scripted, start func()) { start() }
	answer := func(stream int, ticket uint64) step {
		return func(a *scripted, _ func()) { a.streams[stream].script <- ticket }
	}
	wait := func(d time.Duration) step { return func(*scripted, func()) { time.Sleep(d) } }
	for name, c := range map[string]struct {
		steps   []step
		streams int
		want    []error
	}{
		"a stream is kept":             {[]step{read, answer(0, 1), wait(time.Hour), read, answer(0, 2)}, 1, []error{nil, nil}},
		"calls at once have their own": {[]step{read, read, answer(1, 1), answer(0, 1)}, 2, []error{nil, nil}},
		"a new stream breaks":          {[]step{read, answer(0, 0)}, 1, []error{errBroken}},
		"an idle stream breaks":        {[]step{read, answer(0, 1), answer(0, 0), read, answer(1, 1)}, 2, []error{nil, nil}},
		"a kept stream breaks":         {[]step{read, answer(0, 1), read, answer(0, 0), answer(1, 1)}, 2, []error{nil, nil}},
		"and so does the next":         {[]step{read, answer(0, 1), read, answer(0, 0), answer(1, 0)}, 2, []error{nil, errBroken}},
		"an answer comes unasked":      {[]step{read, answer(0, 1), answer(0, 1), read, answer(1, 1)}, 2, []error{nil, nil}},
		"the answer is another's":      {[]step{read, answer(0, 7)}, 1, []error{errOutOfStep}},
		"the answer is just in time":   {[]step{read, answer(0, 1), wait(time.Second), read, wait(testPatience - 1), answer(0, 2)}, 1, []error{nil, nil}},
		"a second try adds no time":    {[]step{read, answer(0, 1), read, wait(time.Second), answer(0, 0), wait(testPatience - time.Second)}, 2, []error{nil, context.Canceled}},
		"no answer comes":              {[]step{read, answer(0, 1), wait(time.Second), read, wait(testPatience)}, 1, []error{nil, context.Canceled}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				agent, outcomes := &scripted{}, make(chan error, 10)
				reader := NewReader(t.Context(), agent, testPatience)
				for _, step := range c.steps {
					step(agent, func() {
						reader.StartRead(&agentpb.ReadRequest{}, func(_ *agentpb.ReadResponse, err error) { outcomes <- err })
					})
					synctest.Wait()
				}
				if len(outcomes) != len(c.want) || len(agent.streams) != c.streams {
					t.Fatalf("%d reads ended on %d streams, want %d on %d", len(outcomes), len(agent.streams), len(c.want), c.streams)
				}
				for i, want := range c.want {
					if got := <-outcomes; !errors.Is(got, want) {
						t.Errorf("read %d gave %v, want %v", i, got, want)
					}
				}
			})
		})
	}
}

// A caller's function leads to all the buffers of its read, and a stream may last as long as its engine.
func TestAnIdleStreamHoldsNothingOfItsCalls(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		agent := &scripted{}
		reader := NewReader(t.Context(), agent, testPatience)
		for ticket := uint64(1); ticket <= 2; ticket++ {
			buffer := new([1 << 20]byte)
			held := weak.Make(buffer)
			reader.StartRead(&agentpb.ReadRequest{}, func(*agentpb.ReadResponse, error) { buffer[0]++ })
			synctest.Wait()
			if runtime.GC(); held.Value() == nil {
				t.Fatalf("the buffer of call %d was freed before its answer", ticket)
			}
			agent.streams[0].script <- ticket
			synctest.Wait()
			if runtime.GC(); held.Value() != nil {
				t.Errorf("the buffer of call %d is still held after its answer", ticket)
			}
		}
	})
}
