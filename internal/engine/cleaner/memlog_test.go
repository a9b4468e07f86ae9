package cleaner

import (
	"context"
	"errors"
	"iter"
	"maps"
	"slices"
	"testing"
	"time"

	"google.golang.org/grpc"

	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

var (
	errCrashed = errors.New("the engine has crashed")
	errSilent  = errors.New("the agent does not answer")
)

// memLog is a log in memory, whose records are synced at once. The simulator has the real one, and few blocks. This
// is quick enough for many pages, and lets a test act between any two steps of the cleaner.
type memLog struct {
	t      *testing.T
	info   format.Volume
	code   *msrcode.Code
	reader *logread.Reader
	limits index.Limits
	format format.Version
	// root is the last that was committed. stored has the records of its segments.
	root   format.Root
	stored map[uint64][]*memRecord
	index  *index.Index
	// meanwhile is called before each step of the cleaner. From when it sets crashed, the log takes nothing more.
	meanwhile func()
	crashed   bool
	// held is set while the cleaner holds writes. headersHeld counts the calls for headers meanwhile.
	held        bool
	headersHeld int
}

type memRecord struct {
	manifest format.Manifest
	shards   []format.Record
	// ruined has every shard fail to give its payload, and headless its header too.
	ruined, headless bool
	// silent has every read of its payload fail as if no agent answered.
	silent bool
}

func newMemLog(t *testing.T, blocks int64, limits index.Limits, version format.Version) *memLog {
	t.Helper()
	info, code, err := format.Resolve(format.Volume{ID: format.VolumeID{1}, Name: "data", Code: msrcode.Params{K: 2, R: 1, Construction: msrcode.ReedSolomon}})
	if err != nil {
		t.Fatal(err)
	}
	l := &memLog{t: t, info: info, code: code, reader: logread.New(info, code), limits: limits, format: version, stored: map[uint64][]*memRecord{}, meanwhile: func() {}}
	for shard := range info.Shards() {
		l.reader.SetSource(shard, memShard{l, shard})
	}
	l.root = format.Root{SizeBytes: blocks * format.BlockBytes, NextSegment: 1}
	l.attach()
	return l
}

func (l *memLog) must(err error) {
	l.t.Helper()
	if err != nil {
		l.t.Fatal(err)
	}
}

func (l *memLog) end() format.Segment {
	end := format.Segment{ID: l.root.Open, Length: format.FirstRecordOffset}
	if records := l.stored[end.ID.Number]; len(records) > 0 {
		end.Length = records[len(records)-1].shards[0].End()
	}
	return end
}

func (l *memLog) load(root *format.Root, end format.Segment) *index.Index {
	l.t.Helper()
	x, err := index.Load(l.t.Context(), l.reader, root, end, l.limits, time.Minute)
	l.must(err)
	return x
}

func (l *memLog) attach() {
	l.index, l.crashed = l.load(&l.root, l.end()), false
	l.commit()
}

func (l *memLog) commit() {
	number := l.root.NextSegment
	root := format.Root{Format: l.format, Members: make([]format.Member, l.info.Shards()), Open: format.SegmentID{Epoch: 1, Number: number}, NextSegment: number + 1}
	l.index.FillRoot(&root, time.Now())
	var err error
	l.root, err = format.DecodeRoot(format.EncodeRoot(&root), l.info.Shards())
	l.must(err)
	maps.DeleteFunc(l.stored, func(number uint64, _ []*memRecord) bool {
		_, kept := root.Find(format.SegmentID{Epoch: 1, Number: number})
		return !kept
	})
	l.index.Open(root.Open)
}

func (l *memLog) append(m format.Manifest, payload []byte) format.Position {
	if len(l.stored[l.root.Open.Number]) >= 12 {
		l.commit()
	}
	if l.format < format.V2 && (m.Pages != nil || m.Outline != nil) {
		l.t.Fatal("a log of format 1 is given a record of format 2")
	}
	size := format.ShardBytes(l.code, len(payload))
	buffer := make([]byte, size*l.info.Shards())
	copy(buffer, payload)
	shards, err := format.EncodeStripe(l.code, buffer, size)
	l.must(err)
	end := l.end()
	r := &memRecord{manifest: m, shards: format.Records(l.info.ID, end.ID, end.Length, 0, m, shards)}
	l.stored[end.ID.Number] = append(l.stored[end.ID.Number], r)
	l.must(l.index.Append(r.shards[0].Span, m))
	return format.Position{Segment: end.ID.Number, Offset: end.Length}
}

func (l *memLog) record(at format.Position) *memRecord {
	records := l.stored[at.Segment]
	if i := slices.IndexFunc(records, func(r *memRecord) bool { return r.shards[0].Offset == at.Offset }); i >= 0 {
		return records[i]
	}
	return nil
}

func (l *memLog) with(x *index.Index) index.With {
	return x.Fetching(l.t.Context(), x.Alone, time.Minute)
}

// step does something for the cleaner, unless the engine crashes first.
func (l *memLog) step(do func() error) error {
	if l.meanwhile(); l.crashed {
		return errCrashed
	}
	return do()
}

func (l *memLog) forCleaner() Log {
	with := func(do func(*index.Index) error) error {
		l.meanwhile()
		return do(l.index)
	}
	return Log{
		Reader: l.reader, WithIndex: with, HoldWrites: func(on bool) { l.held = on }, Move: l.move, AppendParts: l.appendParts,
		SyncMoves: func(context.Context) error { return l.step(func() error { return nil }) },
		Observe: func(u *index.Usage) Conditions {
			l.index.Measure(u)
			return Conditions{Writable: !l.crashed, Paged: l.format >= format.V2, LastWrite: time.Now(), SegmentBytes: 64 << 10}
		},
		CommitRoot: func(context.Context) (number uint64, err error) {
			err = l.step(func() error {
				l.commit()
				number = l.root.Open.Number
				return nil
			})
			return number, err
		},
	}
}

func (l *memLog) move(_ context.Context, copies []Copy, _ int64) error {
	return l.step(func() error {
		var m format.Manifest
		var payload []byte
		for _, c := range copies {
			l.must(l.index.StillLive(c.From, func(live format.Mapping) {
				m.Ops = append(m.Ops, format.Op{Start: live.Start, Count: live.Count})
				payload = append(payload, c.Data[(live.Start-c.From.Start)*format.BlockBytes:][:live.Count*format.BlockBytes]...)
			}))
		}
		if len(m.Ops) > 0 {
			l.append(m, payload)
		}
		return nil
	})
}

func (l *memLog) appendParts(_ context.Context, parts iter.Seq2[Part, error]) (positions []format.Position, _ error) {
	for part, err := range parts {
		if err == nil {
			err = l.step(func() error {
				positions = append(positions, l.append(format.Manifest{CheckpointBytes: uint32(len(part.Payload)), Outline: part.Outline, Pages: part.Pages}, part.Payload))
				return nil
			})
		}
		if err != nil {
			return nil, err
		}
	}
	return positions, nil
}

// memShard answers for one shard of a memLog, before it returns.
type memShard struct {
	*memLog
	shard int
}

func (s memShard) StartRead(request *agentpb.ReadRequest, answered peer.Answered) {
	m := &agentpb.ReadResponse{}
	for _, want := range request.GetRanges() {
		outcome := agentpb.Outcome_OUTCOME_READ
		switch r := s.record(format.Position{Segment: want.GetSegmentNumber(), Offset: want.GetRecordOffset()}); {
		case r == nil:
			outcome = agentpb.Outcome_OUTCOME_MISSING
		case r.silent:
			answered(nil, errSilent)
			return
		case r.ruined:
			outcome = agentpb.Outcome_OUTCOME_DAMAGED
		default:
			own, first, blocks := r.shards[s.shard], want.GetFirstBlock(), want.GetBlocks()
			m.Checksums = append(m.Checksums, own.Checksums[first*format.ChecksumBytes:][:blocks*format.ChecksumBytes]...)
			m.Data = append(m.Data, own.Data[first*format.BlockBytes:][:own.RangeBytes(first, blocks)]...)
		}
		m.Outcomes = append(m.Outcomes, outcome)
	}
	answered(m, nil)
}

func (s memShard) Headers(_ context.Context, request *agentpb.HeadersRequest, _ ...grpc.CallOption) (*agentpb.HeadersResponse, error) {
	m := &agentpb.HeadersResponse{}
	if s.held {
		s.headersHeld++
	}
	for _, r := range s.stored[request.GetSegment().GetNumber()] {
		if h := r.shards[s.shard].Header; h.Offset >= request.GetFrom() && h.Offset < request.GetTo() {
			if r.headless {
				break
			}
			m.Headers = append(m.Headers, h.Raw...)
		}
	}
	return m, nil
}

func (memShard) Entries(context.Context, *agentpb.EntriesRequest, ...grpc.CallOption) (*agentpb.EntriesResponse, error) {
	return &agentpb.EntriesResponse{}, nil
}
