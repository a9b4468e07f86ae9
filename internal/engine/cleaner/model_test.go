package cleaner

import (
	"encoding/binary"
	"flag"
	"fmt"
	"log/slog"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
)

var modelSeeds = flag.Uint64("seeds", 16, "how many seeds the block map is held to its model for")

const (
	modelChunks = 12
	modelBlocks = modelChunks * format.PageBlocks
	// markedLost is the content of a block that the log marks as lost.
	markedLost = math.MaxUint64
)

// contents has a number for each block that is mapped, which is also how the block starts.
type contents map[uint64]uint64

// model holds an index and its cleaner to a plain map.
type model struct {
	*memLog
	random    *rand.Rand
	cleaner   *Cleaner
	want      contents
	written   uint64
	snapshots map[format.SnapshotID]contents
	// pagesRuined ends the reads between the cleaner's steps. One would wait for the very step that it interrupts.
	pagesRuined bool
}

func newModel(t *testing.T, seed uint64, limits index.Limits, version format.Version) *model {
	t.Helper()
	m := &model{memLog: newMemLog(t, modelBlocks, limits, version), random: rand.New(rand.NewPCG(seed, 0)), want: contents{}, snapshots: map[format.SnapshotID]contents{}}
	m.restart()
	return m
}

func (m *model) restart() {
	m.attach()
	// Short parts put a checkpoint and a batch of pages in several records.
	m.cleaner = New(m.forCleaner(), Config{K: 2, RecordBytes: 2 << 10, ReplayBytes: 64 << 10, SlackBytes: 32 << 10}, slog.New(slog.DiscardHandler))
}

func (m *model) oneIn(n int) bool { return m.random.IntN(n) == 0 }

// run returns a few blocks near the edge of a chunk. The first chunks are the busiest.
func (m *model) run() format.Op {
	start := (m.random.Uint64N(1+m.random.Uint64N(modelChunks))*format.PageBlocks + modelBlocks - 30 + m.random.Uint64N(100)) % modelBlocks
	return format.Op{Start: start, Count: uint32(min(1+m.random.Uint64N(1+m.random.Uint64N(6)), modelBlocks-start))}
}

func (m *model) apply(ops ...format.Op) {
	var payload []byte
	for _, op := range ops {
		for block := op.Start; block < op.Start+uint64(op.Count); block++ {
			if delete(m.want, block); !op.Discard {
				m.written++
				m.want[block] = m.written
				payload = append(binary.LittleEndian.AppendUint64(payload, m.written), make([]byte, format.BlockBytes-8)...)
			}
		}
	}
	m.append(format.Manifest{Ops: ops}, payload)
}

func (m *model) write() {
	ops := make([]format.Op, 1+m.random.IntN(4))
	for i := range ops {
		ops[i] = m.run()
		if ops[i].Discard = m.oneIn(5); m.oneIn(150) {
			ops[i] = format.Op{Start: m.random.Uint64N(modelChunks-1) * format.PageBlocks, Count: format.PageBlocks + m.random.Uint32N(2)*20, Discard: true}
		}
	}
	m.apply(ops...)
}

func (m *model) markLost() {
	block := m.run().Start
	m.want[block] = markedLost
	m.append(format.Manifest{Lost: []format.Run{{Start: block, End: block + 1}}}, nil)
}

// read returns all that an index maps, and the number of live blocks in each segment.
func (m *model) read(x *index.Index) (got contents, live map[uint64]uint32) {
	got, live = contents{}, map[uint64]uint32{}
	runs, err := index.MappedRuns(m.with(x), 0, modelBlocks)
	m.must(err)
	block := make([]byte, format.BlockBytes)
	for _, run := range runs {
		for b := run.Start; b < run.End; b++ {
			var pieces []logread.Piece
			m.must(m.with(x)(func(*index.Index) (err error) {
				pieces, err = x.Resolve(nil, b, block)
				return err
			}))
			p := pieces[0]
			if got[b] = markedLost; p.Span != (format.Span{}) {
				got[b] = m.contentAt(p)
				live[p.Segment.Number]++
			}
		}
	}
	return got, live
}

func (m *model) contentAt(p logread.Piece) uint64 {
	r := m.record(format.Position{Segment: p.Segment.Number, Offset: p.Span.Offset})
	if r == nil {
		m.t.Fatalf("a block is mapped to segment %s, which has been freed", p.Segment)
	}
	return binary.LittleEndian.Uint64(r.shards[p.From/p.Span.ShardBytes].Data[p.From%p.Span.ShardBytes:])
}

func (m *model) compare(what string, got, want contents) {
	m.t.Helper()
	for _, side := range []contents{got, want} {
		for block := range side {
			if got[block] != want[block] {
				m.t.Fatalf("block %d of %s has %d, and not %d", block, what, got[block], want[block])
			}
		}
	}
}

func (m *model) usage() (u index.Usage) {
	m.index.Measure(&u)
	return u
}

func (m *model) check() {
	m.t.Helper()
	before := m.usage()
	got, live := m.read(m.index)
	m.compare("the volume", got, m.want)
	for _, seg := range before.Segments {
		if seg.Live < live[seg.ID.Number] || seg.Live > seg.Blocks {
			m.t.Fatalf("segment %s has %d live blocks of %d, and counts %d", seg.ID, live[seg.ID.Number], seg.Blocks, seg.Live)
		}
	}
	if s := m.index.Stats(); s.Mended == 0 && s.CachedBytes > m.limits.CacheBytes {
		m.t.Fatalf("the cache has %d bytes", s.CachedBytes)
	}
}

// checkSnapshots reads each, compares it with the volume, and drops some.
func (m *model) checkSnapshots() {
	for _, s := range m.root.Snapshots {
		root, err := m.root.AsOf(s.ID)
		m.must(err)
		past, want := m.load(root, format.Segment{}), m.snapshots[s.ID]
		changes, err := index.Compare(m.with(m.index), m.with(past))
		m.must(err)
		got, _ := m.read(past)
		m.compare("a snapshot", got, want)
		for _, side := range []contents{m.want, want} {
			for block := range side {
				if m.want[block] != want[block] && changes.Runs(block, block+1) == nil {
					m.t.Fatalf("block %d has changed unseen", block)
				}
			}
		}
		if m.oneIn(2) {
			m.index.DropSnapshot(s.ID)
		}
	}
	m.commit()
}

func (m *model) takeSnapshot() {
	id := format.NewSnapshotID()
	m.must(m.index.TakeSnapshot(id))
	m.snapshots[id] = maps.Clone(m.want)
	m.commit()
}

// ruin puts some of the records that match beyond decoding.
func (m *model) ruin(oneIn int, match func(format.Manifest) bool) {
	for _, number := range slices.Sorted(maps.Keys(m.stored)) {
		for _, r := range m.stored[number] {
			r.ruined = r.ruined || match(r.manifest) && m.oneIn(oneIn)
		}
	}
}

func isPages(m format.Manifest) bool { return m.Pages != nil }

// rest lets the cleaner do all that it would.
func (m *model) rest() {
	m.t.Helper()
	m.meanwhile, m.cleaner.finishing, m.cleaner.mergeAt = func() {}, true, time.Time{}
	clear(m.cleaner.attempts)
	for chores := 0; m.cleaner.doChore(m.t.Context()); chores++ {
		if chores > 1000 {
			m.t.Fatalf("the cleaner never rests: %+v", decide(m.cleaner.observe()))
		}
	}
}

// disturb is what happens between the cleaner's steps.
func (m *model) disturb() {
	switch {
	case m.crashed:
	case m.oneIn(400):
		m.crashed = true
	case m.oneIn(12):
		m.write()
	case !m.pagesRuined && m.oneIn(12):
		op := m.run()
		_, err := index.MappedRuns(m.with(m.index), op.Start, op.Start+1)
		m.must(err)
	}
}

func (m *model) play(seed uint64, total *index.Stats) (increments, rebuilds int) {
	for round := range 120 {
		for range m.random.IntN(8) {
			m.write()
		}
		if round == 20 {
			m.format = format.V2
			m.commit()
		}
		m.meanwhile = m.disturb
		for chores := m.random.IntN(8); chores > 0 && m.cleaner.doChore(m.t.Context()); chores-- {
		}
		if first := m.root.Checkpoint; len(first) > 0 {
			if o := m.record(first[0]).manifest.Outline; o != nil && o.Before != m.root.ReplayFrom {
				increments++
			}
		}
		switch {
		case m.crashed || m.oneIn(12):
			s := m.index.Stats()
			total.Read, total.Evicted, total.Moved, total.Mended = total.Read+s.Read, total.Evicted+s.Evicted, total.Moved+s.Moved, total.Mended+s.Mended
			if m.restart(); m.usage().CheckpointLost {
				rebuilds++
			}
			m.check()
		case m.oneIn(8):
			m.check()
		case seed%2 == 0 && m.oneIn(20):
			m.takeSnapshot()
		case m.oneIn(12):
			m.checkSnapshots()
		case seed%3 == 0 && m.oneIn(8):
			m.ruin(3, isPages)
			m.pagesRuined = true
		case seed%3 != 1 && m.oneIn(12):
			m.ruin(2, func(m format.Manifest) bool { return m.Outline != nil })
		case seed%5 == 0 && round > 60 && m.oneIn(6):
			m.markLost()
		}
	}
	return increments, rebuilds
}

func TestTheBlockMapKeepsToItsModel(t *testing.T) {
	var total index.Stats
	var increments, rebuilds int
	for seed := range *modelSeeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			limits := index.Limits{CacheBytes: []int64{1, 1500, 4000, 1 << 20}[seed/2%4], Changes: []int{1, 16, 100}[seed/3%3]}
			m := newModel(t, seed, limits, format.V1+format.Version(seed/4%2))
			i, r := m.play(seed, &total)
			increments, rebuilds = increments+i, rebuilds+r
			m.checkSnapshots()
			m.index.KeepSnapshots(func(format.Snapshot) bool { return false })
			m.commit()
			m.rest()
			m.check()
			if u := m.usage(); u.Changes > u.ChangeLimit {
				t.Errorf("%d changes stay in memory", u.Changes)
			}
			// No count may keep a segment for ever.
			m.apply(format.Op{Count: modelBlocks, Discard: true})
			m.rest()
			m.restart()
			m.check()
			if stored := m.root.SealedBytes(); stored > 256<<10 {
				t.Errorf("an empty volume keeps %d bytes in each shard", stored)
			}
		})
	}
	t.Logf("%+v, %d increments, %d rebuilds", total, increments, rebuilds)
	if min(total.Read, total.Evicted, total.Moved, total.Mended, uint64(increments), uint64(rebuilds)) == 0 {
		t.Error("one of those never happened")
	}
}

// paged returns a model whose map has been merged into pages and checkpointed.
func paged(t *testing.T, cacheBytes int64) *model {
	t.Helper()
	m := newModel(t, 1, index.Limits{CacheBytes: cacheBytes, Changes: 1}, format.V2)
	for chunk := range uint64(modelChunks) {
		for i := range uint64(16) {
			m.apply(format.Op{Start: chunk*format.PageBlocks + i*7%16*16, Count: 16})
		}
	}
	m.rest()
	m.must(m.cleaner.checkpoint(t.Context(), true, true))
	return m
}

func TestAnAttachReadsNoPageAndThenWarmsTheCache(t *testing.T) {
	m := paged(t, 1<<20)
	m.apply(format.Op{Start: 5, Count: 1})
	m.restart()
	if s := m.index.Stats(); s.Read > 0 || s.PageBytes == 0 {
		t.Fatalf("after the attach: %+v", s)
	}
	m.rest()
	if s := m.index.Stats(); s.CachedBytes != s.PageBytes || m.index.LiveBytes() != int64(len(m.want))*format.BlockBytes {
		t.Errorf("%d bytes count as live, of %d blocks: %+v", m.index.LiveBytes(), len(m.want), s)
	}
}

func TestACheckpointWritesOnlyWhatHasChanged(t *testing.T) {
	m := paged(t, 1)
	whole := m.usage().CheckpointBytes
	m.apply(format.Op{Start: 5, Count: 1})
	m.must(m.cleaner.checkpoint(t.Context(), true, false))
	if added := m.usage().CheckpointBytes - whole; added <= 0 || added > 64 || whole < 1000 {
		t.Errorf("one block has added %d bytes to a checkpoint of %d", added, whole)
	}
	m.restart()
	m.check()
}

func TestComparingReadsNoPageThatBothShare(t *testing.T) {
	m := paged(t, 1)
	past := m.load(&m.root, m.end())
	m.apply(format.Op{Start: 5, Count: 1}, format.Op{Start: 9, Count: 1, Discard: true})
	changes, err := index.Compare(m.with(m.index), m.with(past))
	m.must(err)
	if got := changes.Runs(0, modelBlocks); !slices.Equal(got, []format.Run{{Start: 5, End: 6}, {Start: 9, End: 10}}) || past.Stats().Read > 0 {
		t.Errorf("found %v with %d pages", got, past.Stats().Read)
	}
}
