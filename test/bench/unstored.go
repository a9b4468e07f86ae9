package main

import (
	"context"
	"errors"
	"iter"
	"log/slog"
	"math/bits"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/cleaner"
	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
	"github.com/codedvolume/codedvolume/test/process/rig"
)

const (
	segmentPayloadBytes = format.MaxSegmentBlocks * format.BlockBytes
	// The first pass over the volume is hasty: so many times the usual changes may wait, no checkpoint is taken, and
	// each visit to a chunk writes burstBlocks of its blocks. None of that changes the size of a page.
	hasteFactor = 8
	burstBlocks = 64
	// Then so many times the changes that may wait are written anywhere, under the engine's own rules.
	steadyFactor = 3
	// tailPercent is how far the log is left from the last checkpoint on its way to the next.
	tailPercent = 90
)

// unstoredLog makes the log of a volume that is larger than the disk. The engine's own index and cleaner make its
// map. Pages, checkpoints and the headers that an attach replays are stored as an engine would store them. The
// blocks themselves, and older headers, are holes in sparse files.
type unstoredLog struct {
	b      *bench
	states []format.State
	code   *msrcode.Code
	tuning volume.Tuning
	wake   func()

	mu       sync.Mutex
	released sync.Cond
	index    *index.Index
	root     format.Root
	// end is the length of the open segment, and payload what it holds.
	end     uint32
	payload int
	// kept has, by segment, the records that may yet have to be stored.
	kept        map[uint64][]keptRecord
	hasty, held bool
	// yielding keeps writes from the lock, which they would otherwise hardly ever leave to a checkpoint.
	yielding bool
	usage    index.Usage
}

type keptRecord struct {
	format.Span
	manifest format.Manifest
	payload  []byte
}

// writeUnstored gives a new volume, whose agents are stopped, the log of one whose every block was written by itself, in
// random order. Its size is a power of two.
func (b *bench) writeUnstored(c *rig.Cluster) {
	l := &unstoredLog{b: b, kept: map[uint64][]keptRecord{}, hasty: true}
	l.released.L = &l.mu
	l.load(c.Dirs)
	tidy := cleaner.New(cleaner.Log{
		Observe: l.observe, WithIndex: l.with, CommitRoot: l.commitRoot, AppendParts: l.appendParts, HoldWrites: l.hold,
	}, cleaner.Config{K: c.Code.K, RecordBytes: l.tuning.RecordBytes, ReplayBytes: l.tuning.ReplayBytes, SlackBytes: l.tuning.SlackBytes}, slog.Default())
	l.wake = tidy.Wake
	ctx, stop := context.WithCancel(b.ctx)
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	running.Go(func() { tidy.Run(ctx) })

	blocks, perRecord := uint64(l.root.SizeBytes/format.BlockBytes), uint64(l.tuning.RecordBytes/format.BlockBytes)
	// Much garbage would have the cleaner read blocks.
	end := blocks + min(blocks/16, uint64(steadyFactor*l.tuning.MapChanges))
	for next, done := uint64(0), false; !done; next += perRecord {
		rig.Must(b, b.ctx.Err())
		ops := make([]format.Op, perRecord)
		for i := range ops {
			ops[i] = format.Op{Start: nthBlock(next+uint64(i), blocks), Count: 1}
		}
		if done = l.write(ops, next < blocks, next >= end); next%(blocks/8) == 0 {
			b.Logf("%s are written", binarySize(int64(next)*format.BlockBytes))
		}
	}
	stop()
	running.Wait()
	l.store(c.Dirs)
}

// nthBlock returns the block of the write with a number. The first pass writes each once.
func nthBlock(n, blocks uint64) uint64 {
	if n >= blocks {
		return shuffled(n%blocks, blocks)
	}
	at := shuffled(n/burstBlocks, blocks/burstBlocks)*burstBlocks + n%burstBlocks
	return at - at%format.PageBlocks + shuffled(at%format.PageBlocks, format.PageBlocks)
}

// shuffled is a permutation of the numbers below a power of two.
func shuffled(i, count uint64) uint64 {
	for _, odd := range [...]uint64{0x9e3779b97f4a7c15, 0xbf58476d1ce4e5b9, 0x94d049bb133111eb} {
		i = i * odd & (count - 1)
		i ^= i >> (bits.Len64(count) / 2)
	}
	return i
}

func (l *unstoredLog) load(dirs []string) {
	for _, dir := range dirs {
		names, err := filepath.Glob(filepath.Join(dir, "*", "state"))
		rig.Must(l.b, err)
		raw, err := os.ReadFile(names[0])
		rig.Must(l.b, err)
		state, err := format.DecodeState(raw)
		rig.Must(l.b, err)
		l.states = append(l.states, state)
	}
	info, code, err := format.Resolve(l.states[0].Volume)
	rig.Must(l.b, err)
	l.code, l.tuning, l.root = code, volume.DefaultTuning(code), l.states[0].Root
	// Every page stays in memory here, so nothing is read.
	limits := index.Limits{RecordBytes: l.tuning.RecordBytes, CacheBytes: l.root.SizeBytes, Changes: l.tuning.MapChanges}
	l.index, err = index.Load(l.b.ctx, logread.New(info, code), &l.root, format.Segment{}, limits, time.Second)
	rig.Must(l.b, err)
	l.open()
}

// write appends a record of blocks. If it is among the last, it reports whether the log should end here.
func (l *unstoredLog) write(ops []format.Op, hasty, last bool) (done bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.held || l.yielding {
		l.released.Wait()
	}
	l.hasty = hasty
	_, err := l.append(format.Manifest{Ops: ops}, nil, len(ops)*format.BlockBytes)
	rig.Must(l.b, err)
	if !last {
		return false
	}
	l.index.Measure(&l.usage)
	percent := l.usage.ReplayBytes * 100 / l.tuning.ReplayBytes
	return percent >= tailPercent && percent < tailPercent+3
}

func (l *unstoredLog) append(m format.Manifest, payload []byte, payloadBytes int) (format.Position, error) {
	if l.payload+payloadBytes > segmentPayloadBytes {
		l.seal()
		l.open()
		l.wake()
	}
	span := format.Span{
		Offset: l.end, ShardBytes: uint32(format.ShardBytes(l.code, payloadBytes)),
		HeaderBytes: uint32(format.HeaderPrefixBytes + format.ChecksumBytes*len(l.states) + len(format.EncodeManifest(m))),
	}
	if number := l.root.Open.Number; payload != nil || !l.hasty {
		l.kept[number] = append(l.kept[number], keptRecord{span, m, payload})
	}
	l.end, l.payload = span.End(), l.payload+payloadBytes
	return format.Position{Segment: l.root.Open.Number, Offset: span.Offset}, l.index.Append(span, m)
}

// seal closes the root, and forgets the records that no attach would read.
func (l *unstoredLog) seal() {
	l.root.Sealed, l.root.Open = l.root.Sealed[:0], format.SegmentID{}
	l.index.FillRoot(&l.root, time.Now())
	l.index.Measure(&l.usage)
	for _, seg := range l.usage.Segments {
		if seg.PageBytes == 0 && (l.hasty || !seg.InTail) {
			delete(l.kept, seg.ID.Number)
		}
	}
}

func (l *unstoredLog) open() {
	l.root.Open = format.SegmentID{Epoch: l.root.Version.Epoch, Number: l.root.NextSegment}
	l.root.NextSegment, l.end, l.payload = l.root.NextSegment+1, format.FirstRecordOffset, 0
	l.index.Open(l.root.Open)
}

func (l *unstoredLog) with(do func(*index.Index) error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return do(l.index)
}

func (l *unstoredLog) observe(u *index.Usage) cleaner.Conditions {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.index.Measure(u); l.hasty {
		u.ChangeLimit, u.ReplayBytes = hasteFactor*u.ChangeLimit, 0
	}
	return cleaner.Conditions{Writable: true, Paged: true, LastWrite: time.Now(), SegmentBytes: segmentPayloadBytes}
}

func (l *unstoredLog) hold(on bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.held = on
	l.released.Broadcast()
}

func (l *unstoredLog) yield(on bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.yielding = on && !l.hasty
	l.released.Broadcast()
}

func (l *unstoredLog) commitRoot(context.Context) (uint64, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.seal()
	l.open()
	return l.root.Open.Number, nil
}

func (l *unstoredLog) appendParts(_ context.Context, parts iter.Seq2[cleaner.Part, error]) (positions []format.Position, _ error) {
	l.yield(true)
	defer l.yield(false)
	for part, err := range parts {
		if err != nil {
			return nil, err
		}
		m, payload := format.Manifest{CheckpointBytes: uint32(len(part.Payload)), Outline: part.Outline, Pages: part.Pages}, slices.Clone(part.Payload)
		l.mu.Lock()
		at, err := l.append(m, payload, len(payload))
		l.mu.Unlock()
		if err != nil {
			return nil, err
		}
		positions = append(positions, at)
	}
	return positions, nil
}

// store writes the segments and the root to the agents' directories.
func (l *unstoredLog) store(dirs []string) {
	l.seal()
	l.b.Logf("storing %d segments, %d bytes of pages, %d changes, a checkpoint of %d bytes in %d parts, and %d bytes to replay",
		len(l.root.Sealed), l.index.Stats().PageBytes, l.usage.Changes, l.usage.CheckpointBytes, len(l.root.Checkpoint), l.usage.ReplayBytes)
	info := l.states[0].Volume
	for _, seg := range l.root.Sealed {
		files := make([]*os.File, len(dirs))
		for shard, dir := range dirs {
			start := format.EncodeSegmentStart(format.SegmentLabel{Volume: info, Shard: shard, ID: seg.ID}, format.Mark{Synced: seg.Length})
			f, err := os.Create(filepath.Join(dir, info.ID.String(), seg.ID.String()+".seg"))
			rig.Must(l.b, err)
			_, err = f.Write(start)
			rig.Must(l.b, errors.Join(err, f.Truncate(int64(seg.Length))))
			files[shard] = f
		}
		for _, r := range l.kept[seg.ID.Number] {
			l.storeRecord(files, seg.ID, r)
		}
		for _, f := range files {
			rig.Must(l.b, f.Close())
		}
	}
	for shard, state := range l.states {
		state.Root = l.root
		rig.Must(l.b, os.WriteFile(filepath.Join(dirs[shard], info.ID.String(), "state"), format.EncodeState(&state), 0o600))
	}
}

func (l *unstoredLog) storeRecord(files []*os.File, id format.SegmentID, r keptRecord) {
	volumeID := l.states[0].Volume.ID
	header := format.EncodeHeader(format.RecordSeed(volumeID, id, r.Offset), r.Offset, r.ShardBytes, 0, make([][]byte, len(files)), format.EncodeManifest(r.manifest))
	shards := slices.Repeat([]format.Record{{Header: header}}, len(files))
	if r.payload != nil {
		buffer := make([]byte, int(r.ShardBytes)*len(files))
		copy(buffer, r.payload)
		coded, err := format.EncodeStripe(l.code, buffer, int(r.ShardBytes))
		rig.Must(l.b, err)
		shards = format.Records(volumeID, id, r.Offset, 0, r.manifest, coded)
	}
	for shard, f := range files {
		_, headErr := f.WriteAt(slices.Concat(shards[shard].Raw, shards[shard].Checksums), int64(r.Offset))
		_, dataErr := f.WriteAt(shards[shard].Data, int64(r.DataOffset()))
		rig.Must(l.b, errors.Join(headErr, dataErr))
	}
}
