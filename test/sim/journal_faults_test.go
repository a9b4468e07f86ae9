package sim

import (
	"strings"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
)

// These faults are aimed at writes that only the journal has.

// journalFile returns nil if a node has none.
func (w *world) journalFile(n *node) (name string, file *inode) {
	name = w.volume.ID.String() + "/journal"
	return name, n.disk.find(name)
}

// newestEntry returns the last entry that a node's journal file durably has, and where its first sector is.
func (w *world) newestEntry(n *node) (id format.EntryID, offset int) {
	_, file := w.journalFile(n)
	if file == nil {
		return id, 0
	}
	for number := 0; ; number++ {
		at := format.BlockBytes + number*format.SectorBytes
		if at+format.SectorBytes > len(file.durable) {
			return id, offset
		}
		if tag, intact := format.DecodeSector(number, file.durable[at:]); intact && tag.Entry.After(id) {
			id, offset = tag.Entry, at
		}
	}
}

// newestHolders returns the placed nodes that have the newest entry of all.
func (w *world) newestHolders() (holders []*node) {
	var newest format.EntryID
	for _, n := range w.manager.placed {
		if id, _ := w.newestEntry(n); id.After(newest) {
			newest, holders = id, []*node{n}
		} else if id == newest && id.Sequence > 0 {
			holders = append(holders, n)
		}
	}
	return holders
}

func (w *world) damageNewestEntry(n *node) {
	name, file := w.journalFile(n)
	if _, offset := w.newestEntry(n); offset > 0 {
		w.logf("flipping a bit of the newest entry of %s", n.name)
		w.count(bitFlipped)
		n.disk.flipBit(name, file, offset+w.random.IntN(format.BlockBytes), w.random.IntN(8))
	}
}

// journalTarget moves an offset in a journal file off the unused rest of its first block.
func journalTarget(name string, offset int) int {
	if strings.HasSuffix(name, "/journal") && offset < format.BlockBytes {
		return 20
	}
	return offset
}

// crashAfterFlushes kills the engine while its last flushes are in the journal alone, if it has one.
func (w *world) crashAfterFlushes() (crashed bool) {
	e := w.engine()
	if e == nil || e.volume == nil {
		return false
	}
	for range 1 + w.random.IntN(6) {
		if e.write(w.random.IntN(len(e.writing)), 1, w.oneIn(8), attemptTime) {
			e.flush(attemptTime)
		}
	}
	e.kill()
	return true
}

// strikeHolders wipes, damages or silences the shards that have the last flush, and has the next engine read.
func (w *world) strikeHolders(_ *node, d time.Duration) {
	if !w.crashAfterFlushes() {
		return
	}
	for _, n := range w.newestHolders() {
		switch fate := w.random.IntN(4); {
		case fate < 2:
			w.cutPower(n, w.between(d/4, d))
		case !w.canSpare(n, 0):
		case fate == 2:
			w.damageNewestEntry(n)
			w.cutPower(n, time.Millisecond)
			w.sleep(attemptTime)
		default:
			w.wipeDisk(n, time.Millisecond)
		}
	}
	w.manager.hurry()
	w.sleep(w.between(time.Millisecond, d))
	w.readAnew(0, len(w.history.blocks), d)
}

// replaceHolders wipes every disk that has the last flush, one by one, while the volume stays detached.
func (w *world) replaceHolders(_ *node, d time.Duration) {
	if !w.crashAfterFlushes() {
		return
	}
	w.detached = true
	w.killEngines()
	for _, n := range w.newestHolders() {
		for deadline := time.Now().Add(d); w.lost() != 0 && active(deadline); w.sleep(attemptTime + 1) {
			w.manager.hurry()
		}
		w.wipeDisk(n, time.Millisecond)
	}
	w.detached = false
	w.readAnew(0, len(w.history.blocks), d)
}
