// Package shardread answers read requests from a stored shard. The agent uses it for the network, and
// export for a directory.
package shardread

import (
	"errors"
	"fmt"

	"github.com/codedvolume/codedvolume/internal/agentpb"
	"github.com/codedvolume/codedvolume/internal/buffers"
	"github.com/codedvolume/codedvolume/internal/layout"
	"github.com/codedvolume/codedvolume/internal/peer"
	"github.com/codedvolume/codedvolume/internal/shardstore"
)

// A Headers call stops once it has this much.
const headersBytes = 512 << 10

func span(r *agentpb.ReadRange) layout.Span {
	return layout.Span{Offset: r.GetRecordOffset(), HeaderBytes: r.GetHeaderBytes(), ShardBytes: r.GetShardBytes()}
}

// ResponseBytes checks ranges, and returns how much data answers them.
func ResponseBytes(ranges []*agentpb.ReadRange) (int, error) {
	var data int
	for _, r := range ranges {
		s := span(r)
		if !s.Valid() || r.GetBlocks() == 0 || uint64(r.GetFirstBlock())+uint64(r.GetBlocks()) > uint64(layout.Blocks(s.ShardBytes)) {
			return 0, fmt.Errorf("no record has the range {%v}", r)
		}
		data += int(s.RangeBytes(r.GetFirstBlock(), r.GetBlocks()))
	}
	if len(ranges) > peer.MaxReadRanges || data > peer.MaxReadBytes {
		return 0, fmt.Errorf("a read has at most %d ranges and %d bytes", peer.MaxReadRanges, peer.MaxReadBytes)
	}
	return data, nil
}

// Ranges reads ranges whose size [ResponseBytes] gave.
func Ranges(shard *shardstore.Shard, ranges []*agentpb.ReadRange, size int) *agentpb.ReadResponse {
	m := &agentpb.ReadResponse{Outcomes: make([]agentpb.Outcome, len(ranges)), Data: buffers.Get(size)[:0]}
	for first := 0; first < len(ranges); {
		id := segmentOf(ranges[first])
		end := first + 1
		for end < len(ranges) && segmentOf(ranges[end]) == id {
			end++
		}
		reader, err := shard.Open(id)
		for ; first < end; first++ {
			m.Outcomes[first] = agentpb.Outcome_OUTCOME_MISSING
			if err == nil {
				m.Outcomes[first] = readRange(reader, ranges[first], m)
			}
		}
		if err == nil {
			reader.Close()
		}
	}
	return m
}

func segmentOf(r *agentpb.ReadRange) layout.SegmentID {
	return layout.SegmentID{Epoch: r.GetSegmentEpoch(), Number: r.GetSegmentNumber()}
}

func readRange(reader *shardstore.Reader, r *agentpb.ReadRange, m *agentpb.ReadResponse) agentpb.Outcome {
	s := span(r)
	sums := append(m.Checksums, make([]byte, r.GetBlocks()*layout.ChecksumBytes)...) //nolint:gocritic // It is kept only if the read succeeds.
	data := m.Data[:len(m.Data)+int(s.RangeBytes(r.GetFirstBlock(), r.GetBlocks()))]
	switch err := reader.ReadBlocks(s, r.GetFirstBlock(), sums[len(m.Checksums):], data[len(m.Data):]); {
	case err == nil:
		m.Checksums, m.Data = sums, data
		return agentpb.Outcome_OUTCOME_READ
	case errors.Is(err, layout.ErrDamaged):
		return agentpb.Outcome_OUTCOME_DAMAGED
	default:
		return agentpb.Outcome_OUTCOME_MISSING
	}
}

// Headers returns as many headers of a range of a segment as can be read and fit.
func Headers(shard *shardstore.Shard, id layout.SegmentID, from, to uint32) *agentpb.HeadersResponse {
	m := &agentpb.HeadersResponse{Length: shard.Length(id)}
	if from >= to {
		return m
	}
	reader, err := shard.Open(id)
	if err != nil {
		m.Length = layout.FirstRecordOffset
		return m
	}
	defer reader.Close()
	for from < to && len(m.Headers) < headersBytes {
		h, err := reader.Header(from)
		if err != nil {
			break
		}
		m.Headers, from = append(m.Headers, h.Raw...), h.End()
	}
	return m
}
