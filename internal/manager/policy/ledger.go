package policy

import (
	"sync"

	"github.com/codedvolume/codedvolume/internal/manager/placement"
)

// ledger counts what each disk has been given since the survey: bytes, and repairs to run. Volumes are
// reviewed side by side, so it has a lock. A promise that is never used lapses with its Cluster.
type ledger struct {
	mu    sync.Mutex
	disks []placement.Disk
	// slots has each disk's index in disks, and onNode those of each node's disks.
	slots  map[Place]int
	onNode map[string][]int
	// shortlist is nil until it is needed, and again once a repair has been counted.
	shortlist *placement.Shortlist
	// sharing has, for a disk, the indexes of those that are other directories of its filesystem.
	sharing map[Place][]int
}

func newLedger(c *Cluster) *ledger {
	l := &ledger{disks: make([]placement.Disk, len(c.places)), slots: make(map[Place]int, len(c.places)), onNode: make(map[string][]int, len(c.nodes))}
	for slot, place := range c.places {
		node, disk := c.nodes[place.Node()], c.disks[place]
		room := placement.Disk{Place: place, Labels: node.Labels, Tags: disk.Tags}
		if s := c.Survey; s.Answers(place) {
			room.CapacityBytes, room.FreeBytes = s[place].Status.CapacityBytes, s[place].Status.FreeBytes
			room.Open = node.Eligible && !node.Cordoned && !disk.Closed && !disk.Evicting && s.DiskTrouble(place).Fault == ""
			room.Suspect = s[place].Status.Suspect
		}
		l.disks[slot], l.slots[place] = room, slot
		l.onNode[place.Node()] = append(l.onNode[place.Node()], slot)
	}
	l.findSharing(c.Survey)
	return l
}

// findSharing also gives the directories of one filesystem the same figures, so that they take shards in turn.
func (l *ledger) findSharing(s Survey) {
	l.sharing = map[Place][]int{}
	for i := range l.disks {
		d := &l.disks[i]
		for _, slot := range l.onNode[d.Place.Node()] {
			if other := &l.disks[slot]; slot != i && s.SameFilesystem(d.Place, other.Place) {
				l.sharing[d.Place] = append(l.sharing[d.Place], slot)
				d.CapacityBytes, d.FreeBytes = min(d.CapacityBytes, other.CapacityBytes), min(d.FreeBytes, other.FreeBytes)
			}
		}
	}
}

// with calls use on a disk's entry, unless the disk is not known.
func (l *ledger) with(place Place, use func(*placement.Disk)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if slot, ok := l.slots[place]; ok {
		use(&l.disks[slot])
	}
}

// book is the only place where a disk's promises change. The caller holds the lock.
func (l *ledger) book(d *placement.Disk, committedBytes, incomingBytes int64) {
	d.CommittedBytes += committedBytes
	d.IncomingBytes += incomingBytes
	for _, slot := range l.sharing[d.Place] {
		l.disks[slot].SharedBytes += committedBytes
		l.disks[slot].IncomingBytes += incomingBytes
	}
}

func (l *ledger) commit(place Place, bytes int64) {
	l.with(place, func(d *placement.Disk) { l.book(d, bytes, 0) })
}

// expect notes bytes that a disk has yet to fetch.
func (l *ledger) expect(place Place, bytes int64) {
	l.with(place, func(d *placement.Disk) { l.book(d, 0, bytes) })
}

// choose picks disks for new shards, and promises their space.
func (l *ledger) choose(request placement.Request, count int) ([]Place, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	chosen, err := placement.Choose(l.disks, request, count)
	places := make([]Place, len(chosen))
	for i, slot := range chosen {
		places[i] = l.disks[slot].Place
		l.book(&l.disks[slot], request.ShardBytes, request.StoredBytes)
	}
	return places, err
}

// foresee returns the repairs of the disk that choose would pick for one shard, or its error, at a fraction of the cost.
func (l *ledger) foresee(request placement.Request) (repairs int, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.shortlist == nil {
		l.shortlist = placement.NewShortlist(l.disks)
	}
	return l.shortlist.Repairs(request)
}

// extend promises more bytes on each of some known disks. If one has no room, it promises nothing and
// names that disk.
func (l *ledger) extend(places []Place, bytes, overcommitPercent int64) (full Place) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, place := range places {
		if !l.disks[l.slots[place]].Fits(bytes, overcommitPercent) {
			return place
		}
	}
	for _, place := range places {
		l.book(&l.disks[l.slots[place]], bytes, 0)
	}
	return ""
}

// startRepair counts one more repair on a disk's node, whose network its disks share. It reports false if that
// would pass the limit.
func (l *ledger) startRepair(place Place, limit int) (started bool) {
	l.with(place, func(d *placement.Disk) {
		if started = d.Repairs < limit; started {
			l.shortlist = nil
			for _, slot := range l.onNode[place.Node()] {
				l.disks[slot].Repairs++
			}
		}
	})
	return started
}
