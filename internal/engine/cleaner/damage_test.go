package cleaner

import (
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
)

func TestWritesAreNotHeldWhileAPageIsRebuilt(t *testing.T) {
	m := paged(t, 1)
	m.ruin(1, isPages)
	for i := range uint64(8) {
		m.apply(format.Op{Start: 2 * i, Count: 1})
	}
	if d := decide(m.cleaner.observe()); !d.hold {
		t.Fatalf("decided %+v", d)
	}
	m.headersHeld = 0
	if m.cleaner.doChore(t.Context()); m.index.Stats().Mended == 0 || m.headersHeld > 0 {
		t.Errorf("writes were held during %d calls for headers: %+v", m.headersHeld, m.index.Stats())
	}
	m.check()
}

// newest returns the last record of the log.
func (m *model) newest() *memRecord {
	records := m.stored[m.root.Open.Number]
	return records[len(records)-1]
}

// repage gives the first chunk a new page, and returns its record.
func (m *model) repage() *memRecord {
	m.must(m.cleaner.merge(m.t.Context(), []uint64{0}, false))
	return m.newest()
}

func TestALostHeaderCostsOnlyTheBlocksThatItLeavesInDoubt(t *testing.T) {
	// freed applies an operation in a segment of its own, which the next checkpoint frees if it has no live block.
	freed := func(m *model, op format.Op) {
		m.commit()
		m.apply(op)
		m.commit()
	}
	for name, c := range map[string]struct {
		// script returns the first chunk's page, and a record that loses its header. Blocks 0 to 99 have been written.
		script func(*model) (page, headless *memRecord)
		lost   format.Run
	}{
		"the page's, which maps every block": {script: func(m *model) (page, headless *memRecord) {
			for start := uint64(0); start < format.PageBlocks; start += 512 {
				m.apply(format.Op{Start: start, Count: 512})
			}
			freed(m, format.Op{Start: format.PageBlocks, Count: 1, Discard: true})
			page = m.repage()
			return page, page
		}},
		"the page's, which maps all that was written": {script: func(m *model) (page, headless *memRecord) {
			freed(m, format.Op{Start: format.PageBlocks, Count: 1, Discard: true})
			page = m.repage()
			m.apply(format.Op{Start: 7, Count: 1})
			return page, page
		}},
		"the page's, with its discards still in the log": {script: func(m *model) (page, headless *memRecord) {
			m.apply(format.Op{Start: 10, Count: 5, Discard: true})
			page = m.repage()
			m.apply(format.Op{Start: 500, Count: 1})
			return page, page
		}},
		"the page's, with a discard that is gone": {lost: format.Run{End: 100}, script: func(m *model) (page, headless *memRecord) {
			freed(m, format.Op{Start: 10, Count: 5, Discard: true})
			m.apply(format.Op{Start: 200, Count: 9})
			page = m.repage()
			return page, page
		}},
		"one after the page": {script: func(m *model) (page, headless *memRecord) {
			page = m.repage()
			m.apply(format.Op{Start: format.PageBlocks, Count: 1})
			return page, m.newest()
		}},
		"an earlier one with no blocks": {script: func(m *model) (page, headless *memRecord) {
			headless = m.repage()
			m.apply(format.Op{Start: 50, Count: 100})
			return m.repage(), headless
		}},
		"an earlier one with blocks": {lost: format.Run{End: 50}, script: func(m *model) (page, headless *memRecord) {
			m.apply(format.Op{Start: 20, Count: 1})
			headless = m.newest()
			m.apply(format.Op{Start: 50, Count: 100})
			return m.repage(), headless
		}},
	} {
		t.Run(name, func(t *testing.T) {
			m := newModel(t, 1, index.Limits{CacheBytes: 1, Changes: 1000}, format.V2)
			m.apply(format.Op{Count: 100})
			page, headless := c.script(m)
			m.must(m.cleaner.checkpoint(t.Context(), true, true))
			page.ruined, headless.headless = true, true
			for block := c.lost.Start; block < c.lost.End; block++ {
				m.want[block] = markedLost
			}
			m.restart()
			if m.check(); m.index.LostBlocks() != c.lost.End || m.usage().Unknown != (c.lost.End > 0) {
				t.Fatalf("%d blocks are named as lost", m.index.LostBlocks())
			}
			m.apply(format.Op{Count: uint32(c.lost.End) + 1, Discard: true})
			m.rest()
			m.must(m.cleaner.checkpoint(t.Context(), true, true))
			m.restart()
			if m.check(); m.index.LostBlocks() > 0 || m.index.Stats().Mended > 0 {
				t.Errorf("the damage stays: %+v", m.index.Stats())
			}
		})
	}
}

// ruinedWrite writes two blocks in each of the first two chunks, gives those new pages, and ruins the blocks.
func (m *model) ruinedWrite() (written, firstPage *memRecord) {
	m.apply(format.Op{Start: format.PageBlocks - 2, Count: 4})
	written = m.newest()
	suspect := logread.Piece{Segment: m.root.Open, Span: written.shards[0].Span}
	firstPage = m.repage()
	m.must(m.cleaner.merge(m.t.Context(), []uint64{format.PageBlocks}, false))
	written.ruined = true
	m.index.Suspect(suspect)
	return written, firstPage
}

func TestAProbeReadsOnlyThePagesOfItsSuspects(t *testing.T) {
	for _, headless := range []bool{false, true} {
		m := paged(t, 1500)
		written, _ := m.ruinedWrite()
		written.headless = headless
		before := m.index.Stats().Read
		decided, err := m.index.Probe(t.Context(), m.index.Alone, time.Minute)
		if read := m.index.Stats().Read - before; !decided || err != nil || m.index.LostBlocks() != 4 || !headless && read > 2 {
			t.Errorf("headless %v: found %d lost blocks with %d pages: %v, %v", headless, m.index.LostBlocks(), read, decided, err)
		}
	}
}

func TestAProbeGoesOnPastAPageThatIsOutOfReach(t *testing.T) {
	m := paged(t, 1)
	_, page := m.ruinedWrite()
	page.silent = true
	if decided, err := m.index.Probe(t.Context(), m.index.Alone, time.Minute); decided || !m.reader.MayPass(err) || m.index.LostBlocks() != 2 {
		t.Errorf("found %d lost blocks: %v, %v", m.index.LostBlocks(), decided, err)
	}
	page.silent = false
	if decided, err := m.index.Probe(t.Context(), m.index.Alone, time.Minute); !decided || err != nil || m.index.LostBlocks() != 4 {
		t.Errorf("with the page back, found %d lost blocks: %v, %v", m.index.LostBlocks(), decided, err)
	}
}
