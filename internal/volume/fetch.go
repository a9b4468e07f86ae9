package volume

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"

	"github.com/codedvolume/codedvolume/internal/agentpb"
	"github.com/codedvolume/codedvolume/internal/buffers"
	"github.com/codedvolume/codedvolume/internal/layout"
	"github.com/codedvolume/codedvolume/internal/peer"
)

const (
	// callsPerAgent bounds the Read calls under way to one agent. What comes meanwhile shares the next.
	callsPerAgent = 3
	// batchBytes ends a call's list of ranges, which keeps small reads from waiting behind large ones.
	batchBytes = 512 << 10
	// shunDelay is how long reads go around an agent that was too slow.
	shunDelay = 10 * time.Second
)

// source is where one shard is read: an agent, or a directory.
type source interface {
	Read(context.Context, *agentpb.ReadRequest, ...grpc.CallOption) (*agentpb.ReadResponse, error)
	Headers(context.Context, *agentpb.HeadersRequest, ...grpc.CallOption) (*agentpb.HeadersResponse, error)
}

type outcome int

const (
	silent outcome = iota
	fetched
	missing
	damaged
)

// fetch is a run of blocks of one shard of a record.
type fetch struct {
	stripe        *stripe
	shard         int
	first, blocks uint32
	round         *round
	// arrived is set by the read that has received the fetch.
	arrived bool

	// These belong to the fetcher until it sends the fetch to round.done.
	outcome outcome
	data    []byte
	answer  *answer
}

// round is the fetches that one read waits for together.
type round struct {
	done      chan *fetch
	abandoned atomic.Bool
}

// fetcher batches the reads of one shard.
type fetcher struct {
	reader *logReader
	shard  int

	mu        sync.Mutex
	source    source
	queue     []*fetch
	calls     int
	down      bool
	shunUntil time.Time
}

func (f *fetcher) setSource(s source) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.source, f.down, f.shunUntil = s, false, time.Time{}
}

func (f *fetcher) setDown(down bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.down = down
}

func (f *fetcher) shun() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.shunUntil = time.Now().Add(shunDelay)
}

// state returns the shard's source, and whether reads should try the others first.
func (f *fetcher) state(now time.Time) (s source, suspect bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.source, f.source == nil || f.down || now.Before(f.shunUntil)
}

func (f *fetcher) submit(item *fetch) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.queue = append(f.queue, item)
}

// start makes sure that what was submitted gets sent.
func (f *fetcher) start() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.queue) > 0 && f.calls < callsPerAgent {
		f.calls++
		go f.work()
	}
}

func (f *fetcher) work() {
	for {
		s, batch := f.take()
		if len(batch) == 0 {
			return
		}
		if s != nil {
			f.call(s, batch)
		}
		for _, item := range batch {
			item.round.done <- item
		}
	}
}

// take returns the next batch. If that is empty the caller has stopped working.
func (f *fetcher) take() (s source, batch []*fetch) {
	f.mu.Lock()
	defer f.mu.Unlock()
	taken := 0
	for bytes := 0; taken < len(f.queue) && len(batch) < peer.MaxReadRanges && bytes < batchBytes; taken++ {
		if item := f.queue[taken]; !item.round.abandoned.Load() {
			batch, bytes = append(batch, item), bytes+int(item.blocks)*layout.BlockBytes
		}
	}
	clear(f.queue[:taken])
	f.queue = f.queue[taken:]
	if len(batch) == 0 {
		f.calls--
	} else if len(f.queue) > 0 && f.calls < callsPerAgent {
		f.calls++
		go f.work()
	}
	return f.source, batch
}

func (f *fetcher) call(s source, batch []*fetch) {
	r := f.reader
	request := &agentpb.ReadRequest{VolumeId: r.info.ID[:], Shard: uint32(f.shard), Epoch: r.epoch, Ranges: make([]*agentpb.ReadRange, len(batch))}
	for i, item := range batch {
		id, span := item.stripe.segment, item.stripe.span
		request.Ranges[i] = &agentpb.ReadRange{
			SegmentEpoch: id.Epoch, SegmentNumber: id.Number,
			RecordOffset: span.Offset, HeaderBytes: span.HeaderBytes, ShardBytes: span.ShardBytes,
			FirstBlock: item.first, Blocks: item.blocks,
		}
	}
	ctx, cancel := context.WithTimeout(r.life, maxReadPatience)
	defer cancel()
	response, err := s.Read(ctx, request)
	if peer.IsFenced(err) {
		r.fenced()
	}
	if err != nil || len(response.GetOutcomes()) != len(batch) {
		return
	}
	answer := &answer{sums: response.GetChecksums(), rest: response.GetData(), buffer: response.GetData()}
	for i, item := range batch {
		switch response.GetOutcomes()[i] {
		case agentpb.Outcome_OUTCOME_READ:
			item.accept(r.info.ID, answer)
		case agentpb.Outcome_OUTCOME_DAMAGED:
			item.outcome = damaged
		default:
			item.outcome = missing
		}
	}
}

// answer is the bytes that one call returned. Its buffer is recycled when every fetch in it has been
// used, and is left to the garbage collector if a read gives up.
type answer struct {
	sums, rest, buffer []byte
	users              atomic.Int32
}

// accept takes the fetch's checksums and blocks from the front of an answer, and checks them.
func (item *fetch) accept(volume layout.VolumeID, a *answer) {
	span := item.stripe.span
	sumBytes, dataBytes := int(item.blocks)*layout.ChecksumBytes, int(span.RangeBytes(item.first, item.blocks))
	if sumBytes > len(a.sums) || dataBytes > len(a.rest) {
		return
	}
	// The agent has checked these, so a failure here is the way's fault and worth another try.
	if layout.RecordSeed(volume, item.stripe.segment, span.Offset).Verify(item.shard, item.first, a.sums[:sumBytes], a.rest[:dataBytes]) == nil {
		item.outcome, item.data, item.answer = fetched, a.rest[:dataBytes], a
		a.users.Add(1)
	}
	a.sums, a.rest = a.sums[sumBytes:], a.rest[dataBytes:]
}

func (item *fetch) release() {
	if item.data = nil; item.answer.users.Add(-1) == 0 {
		buffers.Put(item.answer.buffer)
	}
}
