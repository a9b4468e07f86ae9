// Package balance decides which shards move next. It does no I/O, and the same inputs give the same moves.
//
// It settles. While the inputs stay the same, every move lowers the first of these that it changes at all:
//
//  1. the shards that share a node with another of their log;
//  2. the shards on a disk that their volume does not select, or in no failure domain;
//  3. the sum, over each volume's failure domains, of the square of its shards there;
//  4. the sum, over the disks, of weight² / capacity;
//  5. the same sum over the nodes.
//
// There are only so many placements, so the moves end, and none is ever undone. The inputs do change, as volumes
// are written and cleaned. [Peak] and [Weight] keep most of that out of the weights, and a margin absorbs the rest.
package balance

import (
	"slices"

	"github.com/codedvolume/codedvolume/internal/manager/placement"
)

// Disk is a disk whose shards count.
type Disk struct {
	placement.Disk
	// Turns is how many more moves it may take part in now. A shard waits for the disk that suits it best,
	// since it would otherwise move twice.
	Turns int
	// Siblings are the other directories of its filesystem. Those that take shards have equal parts of its capacity.
	Siblings []placement.Place
}

// Volume is one log of a volume.
type Volume struct {
	ID string
	// Request asks for a disk for any one of its shards. Kept is left empty.
	Request placement.Request
	// Weight is that of each shard. See [Weight].
	Weight int64
	// Shards has the place of each. One that is being moved is given where it goes.
	Shards []placement.Place
	// Pinned is set if none of them may move now. They still weigh.
	Pinned bool
}

// Cause is why a shard moves.
type Cause string

// The causes, from the most urgent.
const (
	SharedNode Cause = "SharedNode"
	Selector   Cause = "Selector"
	Spread     Cause = "Spread"
	Space      Cause = "Space"
)

// Causes lists them all, from the most urgent.
func Causes() []Cause { return []Cause{SharedNode, Selector, Spread, Space} }

// Move is one shard's way to another disk.
type Move struct {
	VolumeID string
	Shard    int
	From, To placement.Place
	Cause    Cause
}

// Misplacement is a shard that is where placement would not put it.
type Misplacement struct {
	Shard int
	Cause Cause
	// Obstacle says why no disk can take it. It is nil if one can.
	Obstacle error
}

// Plan is the outcome of one pass.
type Plan struct {
	// Moves may all begin now. No two are of one volume.
	Moves []Move
	// Misplaced has, by volume ID, its most urgent misplacement that can be mended, or else its most urgent.
	Misplaced map[string]Misplacement
}

// Next returns at most limit moves. Its cost is that of one look at each shard, and of sorting the disks for
// each move and each distinct set of selectors.
func Next(disks []Disk, volumes []Volume, limit int) Plan {
	p := newPass(disks, volumes, limit)
	var fixes []fix
	for i := range p.volumes {
		if f, found := p.diagnose(&p.volumes[i]); found {
			fixes = append(fixes, f)
		}
	}
	for _, cause := range Causes() {
		for _, f := range fixes {
			if f.cause == cause && !p.full() && !f.volume.pinned && f.volume.on[f.shard].turns > 0 {
				// The moves so far may have changed which disk is best.
				p.begin(f.volume, f.shard, p.destination(f.volume, f.shard, cause), cause)
			}
		}
	}
	p.evenOut()
	return p.plan
}

// pass is the cluster as it will be once the moves so far have ended.
type pass struct {
	plan    Plan
	limit   int
	volumes []volume
	// ranked has the disks that a shard may move to, from the lightest.
	ranked []*disk
	pools  map[placement.Pool]*pool
}

type disk struct {
	placement.Disk
	bin
	node  *bin
	turns int
	// siblings are the other directories of its filesystem.
	siblings []*disk
	// storedBytes is what its shards store.
	storedBytes int64
	shards      []shard
	// rank is its index in pass.ranked.
	rank int
}

type volume struct {
	*Volume
	// on has each shard's disk, or nil if that is not known.
	on     []*disk
	pool   *pool
	pinned bool
}

type shard struct {
	volume *volume
	index  int
}

func newPass(disks []Disk, volumes []Volume, limit int) *pass {
	p := &pass{plan: Plan{Misplaced: map[string]Misplacement{}}, limit: limit, volumes: make([]volume, len(volumes)), pools: map[placement.Pool]*pool{}}
	all, byPlace, nodes := make([]disk, len(disks)), make(map[placement.Place]*disk, len(disks)), map[string]*bin{}
	for i, given := range disks {
		name := given.Place.Node()
		if nodes[name] == nil {
			nodes[name] = &bin{}
		}
		d := &all[i]
		*d = disk{Disk: given.Disk, bin: bin{capacity: given.CapacityBytes}, node: nodes[name], turns: given.Turns}
		byPlace[d.Place] = d
	}
	for i := range all {
		d, parts := &all[i], int64(1)
		for _, place := range disks[i].Siblings {
			if sibling := byPlace[place]; sibling != nil {
				if d.siblings = append(d.siblings, sibling); sibling.takesPart() {
					parts++
				}
			}
		}
		if d.takesPart() {
			d.capacity = max(d.capacity/parts, 1)
			d.node.capacity += d.capacity
			p.ranked = append(p.ranked, d)
		}
	}
	for i := range volumes {
		v := &p.volumes[i]
		*v = volume{Volume: &volumes[i], on: make([]*disk, len(volumes[i].Shards)), pinned: volumes[i].Pinned}
		for index, place := range v.Shards {
			if d := byPlace[place]; d != nil {
				v.on[index], d.shards = d, append(d.shards, shard{v, index})
				d.add(v, 1)
			}
		}
		v.pool = p.poolOf(&v.Request)
	}
	p.rank()
	return p
}

// takesPart reports whether shards move to the disk, and whether they leave it only because it is heavy.
func (d *disk) takesPart() bool { return d.Open && !d.Suspect && d.capacity > 0 }

func (d *disk) add(v *volume, shards int64) {
	d.bin.add(shards * v.Weight)
	d.storedBytes += shards * v.Request.StoredBytes
	if d.takesPart() {
		d.node.add(shards * v.Weight)
	}
}

func (p *pass) full() bool { return len(p.plan.Moves) >= p.limit }

// begin adds a move to the plan, unless there is nowhere to go or that disk is busy.
func (p *pass) begin(v *volume, index int, to *disk, cause Cause) {
	if to == nil || to.turns <= 0 {
		return
	}
	from := v.on[index]
	p.plan.Moves = append(p.plan.Moves, Move{VolumeID: v.ID, Shard: index, From: from.Place, To: to.Place, Cause: cause})
	from.add(v, -1)
	to.add(v, 1)
	from.turns, to.turns = from.turns-1, to.turns-1
	// The disk that it leaves has no more room until the move has ended.
	to.CommittedBytes += v.Request.ShardBytes
	to.IncomingBytes += v.Request.StoredBytes
	for _, sibling := range to.siblings {
		sibling.SharedBytes += v.Request.ShardBytes
		sibling.IncomingBytes += v.Request.StoredBytes
	}
	v.on[index], v.pinned = to, true
	p.rank()
}

// ask puts it to placement whether a shard may move to a disk. With no disk, the error says what one would need.
func (v *volume) ask(index int, to *disk) error {
	request := v.Request
	request.Kept = slices.Delete(slices.Clone(v.Shards), index, index+1)
	disks := make([]placement.Disk, 0, len(v.on))
	for i, d := range v.on {
		if i != index && d != nil {
			disks = append(disks, d.Disk)
		}
	}
	if to != nil {
		disks = append(disks, to.Disk)
	}
	_, err := placement.Choose(disks, request, 1)
	return err
}

// othersOn reports whether a node has another of the volume's shards than the given one.
func (v *volume) othersOn(node *bin, index int) bool {
	for i, d := range v.on {
		if i != index && d != nil && d.node == node {
			return true
		}
	}
	return false
}

// othersIn counts the volume's shards in a failure domain, but for the given one.
func (v *volume) othersIn(domain string, index int) (shards int) {
	for i, d := range v.on {
		if i != index && d != nil && v.Request.Domain(&d.Disk) == domain {
			shards++
		}
	}
	return shards
}
