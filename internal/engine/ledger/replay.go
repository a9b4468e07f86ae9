package ledger

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
)

var (
	// ErrFailed means that an engine has failed the device, so that none may serve it again.
	ErrFailed = errors.New("an earlier engine has failed the device")
	// ErrDamaged means that a region holds what no engine can have left there.
	ErrDamaged = errors.New("the holder's ledger is damaged")
)

// Sweep comes before [Open]. It frees the requests with no number whose answer the kernel does not wait for. One of
// them may be a write whose copy failed as its engine was killed, and whose data is therefore that of earlier writes.
func Sweep(bytes []byte, awaited func(id uint64) bool) error {
	r, err := readRegion(bytes)
	if err != nil {
		return err
	}
	for s := range Slot(r.Slots) {
		if at := slotAt(s); r.load32(at) != 0 && r.load64(at+atNumber) == 0 && !awaited(r.load64(at+atID)) {
			r.store32(at, 0)
		}
	}
	return nil
}

// Open takes over a region, which is new or was left by an engine that has ended. It returns those of that engine's
// requests that need no volume, and so are ready. The region must start on a multiple of eight bytes.
func Open(bytes []byte) (l *Ledger, ready []Request, err error) {
	r, err := readRegion(bytes)
	if err != nil {
		return nil, nil, err
	}
	if r.load32(atFailed) != 0 {
		return nil, nil, ErrFailed
	}
	r.touch(0, slotAt(Slot(r.Slots)))
	l = &Ledger{
		region: r, caughtUp: make(chan struct{}), owed: 1,
		entries: make([]entry, r.Slots), free: make([]Slot, 0, r.Slots), area: area{granules: make([]granule, r.Granules)},
		durability: durability{durable: r.load64(atDurable), kept: make([]Slot, r.Slots), marks: make([]mark, 0, maxMarks)},
	}
	unanswered, err := l.readSlots()
	if err == nil {
		err = l.orderChanges()
	}
	if err != nil {
		return nil, nil, err
	}
	slices.SortFunc(unanswered, func(a, b Request) int { return cmp.Compare(a.ID, b.ID) })
	for _, r := range unanswered {
		l.entries[r.Slot].inherited = true
		if l.owed++; l.admit(r.Slot) {
			ready = append(ready, r)
		}
	}
	return l, ready, nil
}

// readSlots sorts the slots into the free, the numbered and those that it returns.
func (l *Ledger) readSlots() (unanswered []Request, err error) {
	for s := Slot(l.region.Slots) - 1; s >= 0; s-- {
		if l.region.load32(slotAt(s)) == 0 {
			l.free = append(l.free, s)
			continue
		}
		if start, length := l.region.extent(s); length > l.region.GranuleBytes || start+length > l.region.Granules*l.region.GranuleBytes {
			return nil, fmt.Errorf("%w: slot %d points outside it", ErrDamaged, s)
		}
		r := l.region.request(s)
		l.enter(r)
		switch number := l.region.load64(slotAt(s) + atNumber); {
		case number == 0:
			unanswered = append(unanswered, r)
		case r.Kind.changes():
			l.entries[s].number, l.unreplayed = number, append(l.unreplayed, s)
		default:
			return nil, fmt.Errorf("%w: slot %d has a number and no change", ErrDamaged, s)
		}
	}
	return unanswered, nil
}

// orderChanges demands that no change after the durable number is missing.
func (l *Ledger) orderChanges() error {
	slices.SortFunc(l.unreplayed, func(a, b Slot) int { return cmp.Compare(l.entries[a].number, l.entries[b].number) })
	l.last = l.durable
	for _, s := range l.unreplayed {
		if number := l.entries[s].number; number > l.durable {
			if l.last++; number != l.last {
				return fmt.Errorf("%w: change %d is missing", ErrDamaged, l.last)
			}
			*l.keptAt(number) = s
		}
	}
	return nil
}

// Changes returns those that Replay would apply, and those that wait for it, each in their order.
func (l *Ledger) Changes() (numbered, waiting []Request) {
	l.replaying.Lock()
	defer l.replaying.Unlock()
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, s := range l.unreplayed {
		if l.entries[s].number > l.durable {
			numbered = append(numbered, l.region.request(s))
		}
	}
	for _, s := range l.held {
		if l.entries[s].kind.changes() {
			waiting = append(waiting, l.region.request(s))
		}
	}
	return numbered, waiting
}

// Replay gives a volume the changes that earlier engines numbered and may not have made durable, in order, and returns
// the requests that have waited for that. It calls acknowledge for each numbered change, since nothing tells whether
// the kernel has had its answer. After an error the region is as good as before, for a successor.
func (l *Ledger) Replay(progress Progress, apply func(Request) error, acknowledge func(Request)) (ready []Request, err error) {
	l.replaying.Lock()
	defer l.replaying.Unlock()
	if l.region.load32(atFailed) != 0 {
		return nil, ErrFailed
	}
	for ; len(l.unreplayed) > 0; l.unreplayed = l.unreplayed[1:] {
		r := l.region.request(l.unreplayed[0])
		e := &l.entries[r.Slot]
		durable := e.number <= l.region.load64(atDurable)
		if !durable {
			if err := apply(r); err != nil {
				return nil, err
			}
		}
		acknowledge(r)
		l.mu.Lock()
		if e.answered = true; durable {
			l.release(r.Slot)
		}
		l.mu.Unlock()
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.progress = progress
	l.pay()
	return l.serve(), nil
}

// serve ends the wait for the replay.
func (l *Ledger) serve() (ready []Request) {
	l.serving = true
	for _, s := range l.held {
		if l.admit(s) {
			ready = append(ready, l.region.request(s))
		}
	}
	l.held = nil
	return ready
}

// CaughtUp is closed once the replay is complete, and all that earlier engines left unanswered is finished. So
// whatever killed them was none of those requests.
func (l *Ledger) CaughtUp() <-chan struct{} { return l.caughtUp }

func (l *Ledger) pay() {
	if l.owed--; l.owed == 0 {
		close(l.caughtUp)
	}
}

// Fail gives up the device for good, and keeps no change from then on. It waits for a replay to return. The requests
// that were waiting for one become ready, so that they can be refused.
func (l *Ledger) Fail() (ready []Request) {
	l.region.store32(atFailed, 1)
	l.replaying.Lock()
	defer l.replaying.Unlock()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.failed, l.held, l.unreplayed = true, append(l.unreplayed, l.held...), nil
	l.advance(l.last)
	return l.serve()
}
