package logread

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// heldSource notes how many ranges each call has, and answers when it is told to.
type heldSource struct {
	Source
	calls  chan int
	answer chan struct{}
}

func (s heldSource) StartRead(r *agentpb.ReadRequest, answered peer.Answered) {
	s.calls <- len(r.GetRanges())
	go func() {
		<-s.answer
		answered(nil, errNoSource)
	}()
}

func TestSmallReadsShareACallButDoNotWaitLong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := heldSource{calls: make(chan int, 10), answer: make(chan struct{})}
		f := &fetcher{reader: &Reader{}, source: s}
		all := &waiter{}
		read := func(blocks uint32) {
			f.submit(&fetch{stripe: &stripe{}, blocks: blocks, waiter: all})
			f.start(false)
			synctest.Wait()
		}
		expect := func(what string, want ...int) {
			t.Helper()
			synctest.Wait()
			var got []int
			for len(s.calls) > 0 {
				got = append(got, <-s.calls)
			}
			if !slices.Equal(got, want) {
				t.Fatalf("%s: the calls have %v ranges, want %v", what, got, want)
			}
		}
		read(1)
		read(1)
		read(1)
		expect("while the first is under way", 1)
		s.answer <- struct{}{}
		expect("once it has ended", 2)
		read(1)
		time.Sleep(gatherDelay)
		expect("behind a slow call", 1)
		s.answer <- struct{}{}
		expect("with nothing queued")
		read(1)
		read(fullCallBlocks)
		expect("with enough for a call", 2)
		close(s.answer)
		expect("at the end")

		s.answer = make(chan struct{})
		f.setSource(s)
		read(fullCallBlocks)
		read(1)
		expect("behind a full call", 1, 1)
		close(s.answer)
		if synctest.Wait(); len(all.arrived) != 8 || f.calls != 0 || f.fullCalls != 0 || f.queuedBlocks != 0 {
			t.Errorf("%d of 8 fetches ended, and left %d calls, %d full, and %d blocks", len(all.arrived), f.calls, f.fullCalls, f.queuedBlocks)
		}
	})
}
