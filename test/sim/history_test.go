package sim

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/codedvolume/codedvolume/internal/format"
)

// content names what a block holds. Zero is zeros.
type content uint32

const noiseOffsets = 1 << 16

var noise = func() []byte {
	b := make([]byte, noiseOffsets+format.BlockBytes)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b) // It never fails.
	return b
}()

func (c content) fill(block []byte) {
	if c == 0 {
		clear(block)
		return
	}
	copy(block, noise[c*61%noiseOffsets:])
	binary.LittleEndian.PutUint32(block, uint32(c))
}

var errCorrupt = errors.New("it holds bytes that were never written")

func contentOf(block []byte) (content, error) {
	var want [format.BlockBytes]byte
	c := content(binary.LittleEndian.Uint32(block))
	if c.fill(want[:]); !bytes.Equal(block, want[:]) {
		return 0, errCorrupt
	}
	return c, nil
}

// write is a write or a discard of one block.
type write struct {
	content content
	epoch   uint64
	// done is set once the call has succeeded, and flushed once a flush that began after that has.
	done, flushed bool
	// void is set if a newer engine had attached before the call.
	void bool
}

func (w *write) String() string {
	return fmt.Sprintf("{%d epoch=%d done=%t flushed=%t void=%t}", w.content, w.epoch, w.done, w.flushed, w.void)
}

// blockHistory is all that was done to one block, and all that was seen of it.
type blockHistory struct {
	// writes is in order of epoch, then of time. An engine has one write to a block under way at most.
	writes []*write
	// found says what the engine of each epoch found in the block before it wrote to it.
	found map[uint64]content
	// unheard is the history's.
	unheard map[uint64]bool
}

// history is the plain disk against which the volume is checked. All the processes under one holder go by the
// epoch of the first, so each must show what the others have acknowledged.
type history struct {
	blocks      []blockHistory
	lastContent content
	// attached is the newest epoch whose Attach has returned, and sizeBytes the largest size promised.
	attached  uint64
	sizeBytes int64
	// unheard says, of each epoch that has attached, whether a later attach can miss it: where k ≤ r, one that
	// never had a write set. The later engine may then decide otherwise about writes that were never flushed.
	unheard map[uint64]bool
	// logs says which log each epoch has attached.
	logs map[uint64]format.VolumeID
}

func newHistory(blocks int, sizeBytes int64) history {
	h := history{blocks: make([]blockHistory, blocks), sizeBytes: sizeBytes, unheard: map[uint64]bool{}, logs: map[uint64]format.VolumeID{}}
	for i := range h.blocks {
		h.blocks[i] = blockHistory{[]*write{{done: true, flushed: true}}, map[uint64]content{}, h.unheard}
	}
	return h
}

// heard returns the newest epoch that has attached and that no later attach or repair can miss.
func (h *history) heard() (newest uint64) {
	for epoch, unheard := range h.unheard {
		if !unheard {
			newest = max(newest, epoch)
		}
	}
	return newest
}

// heardIn is heard for one log.
func (h *history) heardIn(log format.VolumeID) (newest uint64) {
	for epoch, unheard := range h.unheard {
		if !unheard && h.logs[epoch] == log {
			newest = max(newest, epoch)
		}
	}
	return newest
}

// begin notes a write that is about to be made.
func (h *history) begin(block int, epoch uint64, discard bool) *write {
	w := &write{epoch: epoch, void: h.attached > epoch}
	if !discard {
		h.lastContent++
		w.content = h.lastContent
	}
	b := &h.blocks[block]
	b.writes = slices.Insert(b.writes, b.end(epoch), w)
	return w
}

// end returns how many writes are of this epoch or older.
func (b *blockHistory) end(epoch uint64) int {
	n := len(b.writes)
	for b.writes[n-1].epoch > epoch {
		n--
	}
	return n
}

// own returns the writes of one engine.
func (b *blockHistory) own(epoch uint64) []*write { return b.writes[b.end(epoch-1):b.end(epoch)] }

// latest returns an engine's last successful write, or nil.
func (b *blockHistory) latest(epoch uint64) *write {
	for _, w := range slices.Backward(b.own(epoch)) {
		if w.done {
			return w
		}
	}
	return nil
}

// read checks what an engine read, given its latest write when the read began.
func (b *blockHistory) read(epoch uint64, latest *write, got content) error {
	return b.explain(epoch, b.own(epoch), latest, got)
}

// explain is read, where only these of the engine's own writes can have been seen.
func (b *blockHistory) explain(epoch uint64, own []*write, latest *write, got content) error {
	own = own[max(slices.Index(own, latest), 0):]
	if slices.ContainsFunc(own, func(w *write) bool { return w.content == got }) {
		return nil
	}
	if latest != nil {
		return fmt.Errorf("epoch %d wrote %d and read %d; the writes are %v", epoch, latest.content, got, b.writes)
	}
	if before, ok := b.found[epoch]; ok && before != got {
		return fmt.Errorf("epoch %d read %d and then %d", epoch, before, got)
	}
	b.found[epoch] = got
	return b.check()
}

// check looks for writes that explain what each engine found: none void, none older than a flushed one,
// and none that an earlier engine had found to be gone.
func (b *blockHistory) check() error {
	var explained []*write
	var previous uint64
	for _, epoch := range slices.Sorted(maps.Keys(b.found)) {
		var candidates []*write
		for _, w := range slices.Backward(b.writes[:b.end(epoch-1)]) {
			if w.content == b.found[epoch] && !w.void && (w.epoch >= previous || slices.Contains(explained, w)) {
				candidates = append(candidates, w)
			}
			if w.flushed {
				break
			}
		}
		if len(candidates) == 0 {
			return fmt.Errorf("epoch %d found %d; by epoch, engines found %v; the writes are %v", epoch, b.found[epoch], b.found, b.writes)
		}
		if !b.unheard[epoch] {
			explained, previous = candidates, epoch
		}
	}
	return nil
}

// checkExport checks what an export found. It records nothing, so no later engine is bound by it.
func (b *blockHistory) checkExport(got content) error {
	const afterAll = math.MaxUint64
	defer delete(b.found, afterAll)
	return b.read(afterAll, nil, got)
}
