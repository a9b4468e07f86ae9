package ledger

import "slices"

// maxMarks is more than a volume's queue has granules. Beyond it, changes are freed in larger steps.
const maxMarks = 256

// Progress returns two counts of a volume, which never fall. Every change that has returned is counted in accepted,
// and all those counted up to durable survive as flushed ones do. It must not wait.
type Progress func() (accepted, durable uint64)

// durability follows the numbered changes until they are durable.
type durability struct {
	// progress is nil until the replay is complete, since a new volume's counts say nothing of what is still to be replayed.
	progress      Progress
	durable, last uint64
	// kept has the slot of each change after durable, at its number modulo the slots.
	kept  []Slot
	marks []mark
	// failed is set once nothing will be replayed again.
	failed bool
}

// mark says that the changes up to a number are durable once the volume's count is.
type mark struct{ number, count uint64 }

func (d *durability) keptAt(number uint64) *Slot { return &d.kept[number%uint64(len(d.kept))] }

func (l *Ledger) number(s Slot) {
	l.last++
	l.entries[s].number, *l.keptAt(l.last) = l.last, s
	l.region.store64(slotAt(s)+atNumber, l.last)
	if l.failed {
		l.advance(l.last)
	}
}

// advance raises the durable number, and then frees the changes that it has reached. One that is still to be answered
// is left to Finish.
func (l *Ledger) advance(to uint64) {
	if to <= l.durable {
		return
	}
	l.region.store64(atDurable, to)
	for l.durable < to {
		l.durable++
		if s := *l.keptAt(l.durable); l.entries[s].answered {
			l.release(s)
		}
	}
}

// Settle frees the changes that the volume has made durable by itself. Room calls it as changes come, so others need
// to only when those pause.
func (l *Ledger) Settle() {
	l.mu.Lock()
	progress, last, idle := l.progress, l.last, l.last == l.durable
	l.mu.Unlock()
	if progress == nil || idle {
		return
	}
	accepted, durable := progress()

	l.mu.Lock()
	defer l.mu.Unlock()
	// An earlier mark for the same number is reached sooner.
	if n := len(l.marks); n == 0 || l.marks[n-1].number < last {
		l.marks = append(l.marks[:min(n, maxMarks-1)], mark{last, accepted})
	}
	reached := 0
	for ; reached < len(l.marks) && l.marks[reached].count <= durable; reached++ {
		l.advance(l.marks[reached].number)
	}
	l.marks = slices.Delete(l.marks, 0, reached)
}

// Drain frees every numbered change, by a flush of the volume that the kernel has not asked for. It does nothing if
// there are none, or before the replay is complete.
func (l *Ledger) Drain(flush func() error) error {
	l.mu.Lock()
	last, needless := l.last, l.progress == nil || l.last == l.durable
	l.mu.Unlock()
	if needless {
		return nil
	}
	if err := flush(); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.advance(last)
	return nil
}

// Crowded reports whether numbered changes have three quarters of the slots. A volume bounds the writes that are not
// durable, but takes any number of discards that change nothing. Those should Drain first, so that reads find slots.
func (l *Ledger) Crowded() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return int(l.last-l.durable) >= len(l.entries)*3/4
}
