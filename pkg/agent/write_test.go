package agent

import (
	"errors"
	"testing"
	"testing/synctest"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

func TestARecordThatIsWaitingSharesTheSync(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*agentpb.WriteRequest)
		shares bool
		want   error
	}{
		"the next record":          {func(*agentpb.WriteRequest) {}, true, nil},
		"one of another segment":   {func(r *agentpb.WriteRequest) { r.Segment = peer.SegmentMessage(format.SegmentID{Epoch: 1, Number: 2}) }, false, nil},
		"one that leaves a gap":    {func(r *agentpb.WriteRequest) { r.Record.Offset += format.BlockBytes }, false, nil},
		"one that follows a root":  {func(r *agentpb.WriteRequest) { r.Root = []byte{1} }, false, nil},
		"one that follows a purge": {func(r *agentpb.WriteRequest) { r.CollectSequence = 1 }, false, nil},
		"a damaged one":            {func(r *agentpb.WriteRequest) { r.Data[0]++ }, false, format.ErrDamaged},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				server, shard, span := written(t, t.TempDir())
				defer func() { must(t, server.Close()) }()
				first, firstSpan := appendRequest(span.End())
				next, nextSpan := appendRequest(firstSpan.End())
				c.change(next)
				in := &inbox{receive: func() (*agentpb.WriteRequest, error) { return next, nil }}
				in.readAhead()
				synctest.Wait()

				if err := apply(t.Context(), in, shard, testGrant, first); !errors.Is(err, c.want) {
					t.Fatalf("the first record gave %v, want %v", err, c.want)
				}
				if shared := shard.Length(testSegment) == nextSpan.End(); shared != c.shares {
					t.Fatalf("the next record is durable too: %t", shared)
				}
				if turn, _ := in.next(); turn != next {
					t.Fatal("the next request has lost its turn, and would get no answer")
				}
				if c.shares {
					must(t, apply(t.Context(), &inbox{}, shard, testGrant, next))
				}
			})
		})
	}
}
