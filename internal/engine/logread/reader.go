// Package logread reads a volume's log from whichever shards have it, and finds where the log ends.
// An attach, a clone and an export all read through it. It changes nothing that is stored.
package logread

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

const (
	// Patience is how long a first attempt waits for an agent before it gives up on it. A hedge usually comes far sooner.
	Patience = 2 * time.Second
	// MaxPatience is how long any attempt does.
	MaxPatience = 30 * time.Second
)

// MorePatience returns the patience of the attempt that follows one that failed.
func MorePatience(patience time.Duration) time.Duration { return min(2*patience, MaxPatience) }

// Piece is a range of a record's payload, and where it is wanted. One with no Span stands for blocks that
// the log marks as lost.
type Piece struct {
	Segment format.SegmentID
	Span    format.Span
	// From is an offset in the payload.
	From uint32
	Into []byte
	// IV is that of the record's manifest. With none, Into gets the bytes as they are stored.
	IV format.IV
}

func (p Piece) hollow() bool { return p.Span == format.Span{} }

// Reader reads records from whichever shards have them. Each call makes one attempt. It is safe for
// concurrent use.
type Reader struct {
	info       format.Volume
	code       *msrcode.Code
	epoch      uint64
	fenced     func()
	final      bool
	cipher     format.Cipher
	keyless    bool
	olderDisks func() format.ShardSet
	fetchers   []*fetcher
	decoded    decoded
	hedging    hedging
	unattended unattended
}

// New returns a reader with no sources. No engine's epoch shuts it out.
func New(info format.Volume, code *msrcode.Code) *Reader {
	r := &Reader{info: info, code: code, epoch: math.MaxUint64, fenced: func() {}, olderDisks: func() format.ShardSet { return 0 }}
	for shard := range info.Shards() {
		r.fetchers = append(r.fetchers, &fetcher{reader: r, shard: shard})
	}
	return r
}

// ReadAs makes the reads those of the engine with an epoch. Agents refuse them once a newer one has
// attached, and fenced is then called. It must precede the first read.
func (r *Reader) ReadAs(epoch uint64, fenced func()) { r.epoch, r.fenced = epoch, fenced }

// ExpectNoMore says that the shards which answer are all that there will be, so that no block is worth
// waiting for. It must precede the first read.
func (r *Reader) ExpectNoMore() { r.final = true }

// AwaitOlderDisks has the reader ask which shards may yet get what they lack from an older disk, and wait for
// those as for one that is out of reach. It must precede the first read.
func (r *Reader) AwaitOlderDisks(shards func() format.ShardSet) { r.olderDisks = shards }

// SetSource says where a shard is read, or with nil that it is nowhere.
func (r *Reader) SetSource(shard int, s Source) { r.fetchers[shard].setSource(s) }

// SetDown says whether a shard is thought to be out of reach, so that reads try the others first.
func (r *Reader) SetDown(shard int, down bool) { r.fetchers[shard].setDown(down) }

// Prefer has reads try these shards before the others.
func (r *Reader) Prefer(shards format.ShardSet) {
	for shard, f := range r.fetchers {
		f.setDown(!shards.Has(shard))
	}
}

// start has some shards' fetchers send what they were given.
func (r *Reader) start(shards format.ShardSet) {
	for shard, f := range r.fetchers {
		if shards.Has(shard) {
			f.start(false)
		}
	}
}

func (r *Reader) suspects() (shards format.ShardSet) {
	now := time.Now()
	for shard, f := range r.fetchers {
		if _, suspect := f.state(now); suspect {
			shards = shards.With(shard)
		}
	}
	return shards
}

// Headers returns the headers of some of the records from an offset on, at least one.
func (r *Reader) Headers(ctx context.Context, id format.SegmentID, from, to uint32, patience time.Duration) ([]format.Header, error) {
	failure := &UnreadableError{faults: faults{segment: id, Offset: from, older: r.olderDisks()}}
	suspects := r.suspects()
	everyone := format.AllShards(r.info.Shards())
	for _, shard := range append((everyone &^ suspects).List(), suspects.List()...) {
		m, err := r.askHeaders(ctx, shard, &agentpb.HeadersRequest{
			VolumeId: r.info.ID[:], Shard: uint32(shard), Segment: peer.SegmentMessage(id), From: from, To: to,
		}, patience)
		if headers := format.DecodeHeaders(&r.info, id, from, to, m.GetHeaders()); len(headers) > 0 {
			return headers, nil
		}
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		if err != nil {
			failure.add(shard, outcomeOf(err))
		} else {
			failure.add(shard, missing)
		}
	}
	failure.waiting = r.awaited(failure.faults) != 0
	failure.lost = !failure.waiting
	return nil, failure
}

var errNoSource = errors.New("the shard has no agent")

func (r *Reader) askHeaders(ctx context.Context, shard int, request *agentpb.HeadersRequest, patience time.Duration) (*agentpb.HeadersResponse, error) {
	s, _ := r.fetchers[shard].state(time.Time{})
	if s == nil {
		return nil, errNoSource
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	m, err := s.Headers(ctx, request)
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		r.fetchers[shard].shun()
	}
	return m, err
}

// EachRecord calls visit with the header and manifest of each record that starts in a range of a segment.
func (r *Reader) EachRecord(ctx context.Context, id format.SegmentID, from, to uint32, patience time.Duration,
	visit func(format.Header, format.Manifest) error,
) error {
	for from < to {
		headers, err := r.Headers(ctx, id, from, to, patience)
		if err != nil {
			return err
		}
		for _, h := range headers {
			m, err := format.DecodeManifest(h.Manifest(r.info.Shards()), uint64(h.ShardBytes)*uint64(r.info.Code.K))
			if err == nil {
				err = cmp.Or(r.CheckSpan(h.Span, 0), r.CheckIV(m.IV, m.Blocks()))
			}
			if err != nil {
				return fmt.Errorf("the record at offset %d of segment %s: %w", h.Offset, id, err)
			}
			if err := visit(h, m); err != nil {
				return err
			}
			from = h.End()
		}
	}
	return nil
}

// CheckSpan checks that a record of this code can lie so and hold so many blocks.
func (r *Reader) CheckSpan(span format.Span, blocks uint32) error {
	if !span.Valid() || int(span.ShardBytes)%r.code.SubChunks() != 0 || int(blocks)*format.BlockBytes > int(span.ShardBytes)*r.info.Code.K {
		return fmt.Errorf("%w: no record has the shape %+v and %d blocks", format.ErrDamaged, span, blocks)
	}
	return nil
}

// Holds reports whether a record that lies so has a payload of at least a length.
func (r *Reader) Holds(span format.Span, payloadBytes uint32) bool {
	return int(payloadBytes) <= int(span.ShardBytes)*r.info.Code.K
}

// Rebuild returns one shard of a record, from the others.
func (r *Reader) Rebuild(ctx context.Context, id format.SegmentID, h format.Header, shard int, patience time.Duration) (format.Record, error) {
	size := int(h.ShardBytes)
	buffer := make([]byte, size*r.info.Shards())
	if err := r.Read(ctx, []Piece{{Segment: id, Span: h.Span, Into: buffer[:size*r.info.Code.K]}}, patience); err != nil {
		return format.Record{}, err
	}
	shards, err := format.EncodeStripe(r.code, buffer, size)
	if err != nil {
		return format.Record{}, err
	}
	return h.Rebuilt(shard, shards[shard])
}
