package volume

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

// logReader reads records from whichever shards have them. Each call makes one attempt.
type logReader struct {
	info     format.Volume
	code     *msrcode.Code
	life     context.Context //nolint:containedctx // A call serves many readers, so none of theirs may end it.
	epoch    uint64
	fenced   func()
	fetchers []*fetcher
}

func newLogReader(life context.Context, info format.Volume, code *msrcode.Code, fenced func()) *logReader {
	r := &logReader{info: info, code: code, life: life, fenced: fenced}
	for shard := range info.Shards() {
		r.fetchers = append(r.fetchers, &fetcher{reader: r, shard: shard})
	}
	return r
}

// unreadableError says that too few shards gave a record.
type unreadableError struct {
	segment                  format.SegmentID
	offset                   uint32
	silent, missing, damaged format.ShardSet
}

func (e *unreadableError) Error() string {
	text := fmt.Sprintf("the record at offset %d of segment %s cannot be read", e.offset, e.segment)
	for _, group := range [...]struct {
		shards format.ShardSet
		what   string
	}{{e.silent, "do not answer"}, {e.missing, "lack it"}, {e.damaged, "hold it damaged"}} {
		if group.shards != 0 {
			text += fmt.Sprintf("; shards %v %s", group.shards.List(), group.what)
		}
	}
	return text
}

// mayPass reports whether an error can go away when agents return or catch up.
func (r *logReader) mayPass(err error) bool {
	var unreadable *unreadableError
	return errors.As(err, &unreadable) && unreadable.damaged.Len() <= r.info.Code.R
}

// prefer has reads try these shards before the others.
func (r *logReader) prefer(shards format.ShardSet) {
	for shard, f := range r.fetchers {
		f.setDown(!shards.Has(shard))
	}
}

func (r *logReader) suspects() (shards format.ShardSet) {
	now := time.Now()
	for shard, f := range r.fetchers {
		if _, suspect := f.state(now); suspect {
			shards = shards.With(shard)
		}
	}
	return shards
}

// read fills pieces. An agent that takes longer than patience is read around.
func (r *logReader) read(ctx context.Context, pieces []piece, patience time.Duration) error {
	suspects := r.suspects()
	stripes := make([]*stripe, len(pieces))
	for i, p := range pieces {
		stripes[i] = &stripe{piece: p, avoided: suspects}
	}
	// A stripe stays for another round only if one more of its shards has failed.
	for len(stripes) > 0 {
		var needs []*fetch
		var planned []*stripe
		for _, s := range stripes {
			if s.plan(r.code) {
				needs, planned = append(needs, s.needs(r.code)...), append(planned, s)
			} else if err := r.readByBlock(ctx, s, patience); err != nil {
				return err
			}
		}
		if err := r.fetchAll(ctx, needs, patience); err != nil {
			return err
		}
		stripes = stripes[:0]
		for _, s := range planned {
			if len(s.steps) == 0 {
				stripes = append(stripes, s)
			} else if err := s.assemble(r.code); err != nil {
				return err
			}
		}
	}
	return nil
}

// readByBlock is the last resort of a stripe: shards that are damaged in different places may still
// give every block between them.
func (r *logReader) readByBlock(ctx context.Context, s *stripe, patience time.Duration) error {
	if s.damaged == 0 || len(s.into) <= format.BlockBytes {
		return &unreadableError{s.segment, s.span.Offset, s.silent, s.failed &^ s.silent &^ s.damaged, s.damaged}
	}
	var blocks []piece
	for done := 0; done < len(s.into); done += format.BlockBytes {
		blocks = append(blocks, piece{s.segment, s.span, s.from + uint32(done), s.into[done:min(done+format.BlockBytes, len(s.into))]})
	}
	return r.read(ctx, blocks, patience)
}

// fetchAll tells each fetch's stripe how it ended.
func (r *logReader) fetchAll(ctx context.Context, needs []*fetch, patience time.Duration) error {
	round := &round{done: make(chan *fetch, len(needs))}
	defer round.abandoned.Store(true)
	var asked format.ShardSet
	for _, f := range needs {
		f.round, asked = round, asked.With(f.shard)
		r.fetchers[f.shard].submit(f)
	}
	for _, shard := range asked.List() {
		r.fetchers[shard].start()
	}
	timer := time.NewTimer(patience)
	defer timer.Stop()
	for range needs {
		select {
		case f := <-round.done:
			f.arrived = true
			f.stripe.record(f, f.outcome)
			timer.Reset(patience)
		case <-timer.C:
			for _, f := range needs {
				if !f.arrived {
					f.stripe.record(f, silent)
					r.fetchers[f.shard].shun()
				}
			}
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// headers returns the headers of some of the records from an offset on, at least one.
func (r *logReader) headers(ctx context.Context, id format.SegmentID, from, to uint32, patience time.Duration) ([]format.Header, error) {
	failure := &unreadableError{segment: id, offset: from}
	suspects := r.suspects()
	everyone := format.ShardSet(1<<r.info.Shards() - 1)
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
			failure.silent = failure.silent.With(shard)
		} else {
			failure.missing = failure.missing.With(shard)
		}
	}
	return nil, failure
}

var errNoSource = errors.New("the shard has no agent")

func (r *logReader) askHeaders(ctx context.Context, shard int, request *agentpb.HeadersRequest, patience time.Duration) (*agentpb.HeadersResponse, error) {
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

// eachRecord calls visit with the header and manifest of each record that starts in a range of a segment.
func (r *logReader) eachRecord(ctx context.Context, id format.SegmentID, from, to uint32, patience time.Duration,
	visit func(format.Header, format.Manifest) error,
) error {
	for from < to {
		headers, err := r.headers(ctx, id, from, to, patience)
		if err != nil {
			return err
		}
		for _, h := range headers {
			m, err := format.DecodeManifest(h.Manifest(r.info.Shards()), uint64(h.ShardBytes)*uint64(r.info.Code.K))
			if err == nil {
				err = r.checkSpan(h.Span, 0)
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

// checkSpan checks that a record of this code can lie so and hold so many blocks.
func (r *logReader) checkSpan(span format.Span, blocks uint32) error {
	if !span.Valid() || int(span.ShardBytes)%r.code.SubChunks() != 0 || int(blocks)*format.BlockBytes > int(span.ShardBytes)*r.info.Code.K {
		return fmt.Errorf("%w: no record has the shape %+v and %d blocks", format.ErrDamaged, span, blocks)
	}
	return nil
}
