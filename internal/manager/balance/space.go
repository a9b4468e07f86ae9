package balance

import (
	"slices"

	"github.com/codedvolume/codedvolume/internal/agent/reserve"
)

const (
	// tolerance is how much lighter than another a disk may be, as a share of that one's load, and get none of its shards.
	tolerance = 0.08
	// margin is by how much of a shard the gap between two disks must exceed that shard. The shard would go back only
	// if the loads then changed by twice as much.
	margin = 0.125
	// wideMargin replaces it while the gap is no more than another shard of the heavier disk. That is all that writing
	// can add to a weight, so one volume that fills up moves none of its equals.
	wideMargin = 0.5
	rounding   = 1e-9
)

// bin is a disk or a node, as far as load goes.
type bin struct {
	weight, capacity int64
	// heaviest is the weight of its heaviest shard.
	heaviest int64
}

func (b *bin) add(weight int64) { b.weight, b.heaviest = b.weight+weight, max(b.heaviest, weight) }

func (b bin) load() float64 {
	if b.capacity == 0 {
		return 0
	}
	return float64(b.weight) / float64(b.capacity)
}

// gain is by how much the gap between two bins exceeds a shard, in such shards. Its sign is that of the fall in the
// sum of weight² / capacity if the shard moves. It is exactly zero if two equal bins would only swap their loads.
func gain(from, to bin, weight int64) float64 {
	step := float64(weight)/float64(from.capacity) + float64(weight)/float64(to.capacity)
	return (float64(2*from.weight-weight)/float64(from.capacity) - float64(2*to.weight+weight)/float64(to.capacity)) / step
}

// evenOut moves shards off the heaviest disks that have any to give.
func (p *pass) evenOut() {
	barren := map[*disk]bool{}
	for moved := true; moved && !p.full(); {
		moved = false
		for _, from := range slices.Backward(p.ranked) {
			if barren[from] || from.turns <= 0 {
				continue
			}
			if s, to := p.bestToLeave(from); to != nil {
				p.begin(s.volume, s.index, to, Space)
				moved = true
				break
			}
			barren[from] = true
		}
	}
}

// bestToLeave returns the shard that is to leave a disk now and where it goes, or no disk. Of those that may, it
// takes the one that does most to even out what the two disks store. So a new disk gets neither only the empty
// volumes, nor more bytes than its share.
func (p *pass) bestToLeave(from *disk) (best shard, bestTo *disk) {
	var bestScore float64
	for _, s := range from.shards {
		if s.volume.pinned {
			continue
		}
		to := p.lighterDisk(s.volume, s.index)
		if to == nil || to.turns <= 0 {
			continue
		}
		bytes := s.volume.Request.StoredBytes
		score := float64(bytes) * (float64(2*from.storedBytes-bytes)/float64(from.capacity) - float64(2*to.storedBytes+bytes)/float64(to.capacity))
		if bestTo == nil || score > bestScore || score == bestScore && s.volume.Weight > best.volume.Weight {
			best, bestTo, bestScore = s, to, score
		}
	}
	return best, bestTo
}

// lighterDisk returns the lightest disk that a shard is worth moving to for space, or nil. No such move narrows the
// spread over failure domains.
func (p *pass) lighterDisk(v *volume, index int) (best *disk) {
	from, domains := v.on[index], p.domainsOf(v)
	// No disk that is heavier than this would be the better for the shard, however large.
	ceiling := min(from.load()*(1-tolerance), from.load()-float64(v.Weight)/float64(max(v.pool.largest, from.capacity))*(1-margin))
	// Only the disks that rank below this are still of interest.
	below, beside := from.rank, -1
	for _, domain := range domains {
		if lightest := domain.disks[0]; lightest.rank >= below || lightest.load() > ceiling {
			break
		}
		if v.Request.FailureDomain != "" {
			if beside < 0 {
				beside = v.othersIn(v.Request.Domain(&from.Disk), index)
			}
			if others := v.othersIn(domain.name, index); others > beside || others >= v.Request.PerDomain {
				continue
			}
		}
		for _, to := range domain.disks {
			if to.rank >= below || to.load() > ceiling {
				break
			}
			if v.othersOn(to.node, index) || gain(from.bin, to.bin, v.Weight) < 0 {
				continue
			}
			if !worthwhile(from, to, v.Weight) {
				// Heavier disks are worth even less.
				best, below = nil, to.rank
			} else if to.hasHeadroom(v) && v.ask(index, to) == nil {
				best, below = to, to.rank
			}
		}
	}
	return best
}

// worthwhile takes a move that leaves the disks no less even. It must even out either them or their nodes.
func worthwhile(from, to *disk, weight int64) bool {
	evens := func(from, to bin) bool {
		return gain(from, to, weight) > rounding+min(max(margin, float64(from.heaviest)/float64(weight)-1), wideMargin)
	}
	return evens(from.bin, to.bin) || from.node != to.node && evens(*from.node, *to.node)
}

// hasHeadroom reports whether a disk could take a shard that need not move, and keep it. Loads leave out what other
// programs store, and a shard is sent away from a disk that fills up. So the free space must cover a quarter more
// than the shard stores, and all that the filesystem's shards are expected to grow by.
func (d *disk) hasHeadroom(v *volume) bool {
	r := &v.Request
	expected := (d.CommittedBytes + d.SharedBytes + r.ShardBytes) / r.OvercommitPercent * 100
	for _, sibling := range d.siblings {
		expected -= sibling.storedBytes
	}
	free := d.FreeBytes - d.IncomingBytes
	return free >= expected-d.storedBytes && free-reserve.Bytes(d.CapacityBytes) >= r.StoredBytes+r.StoredBytes/4
}
