package balance

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/codedvolume/codedvolume/internal/manager/placement"
)

const (
	mib = int64(1) << 20
	gib = int64(1) << 30
)

// cluster carries out the moves that are planned for it, and checks each against rules that it works out by itself.
type cluster struct {
	testing.TB
	disks   []Disk
	volumes []Volume
	// foreign is what other programs store on a disk.
	foreign map[placement.Place]int64
}

func newCluster(t testing.TB, nodes, disks int) *cluster {
	c := &cluster{TB: t, foreign: map[placement.Place]int64{}}
	for range nodes {
		c.addNode(slices.Repeat([]int64{1000 * gib}, disks)...)
	}
	return c
}

// addNode returns the new disks.
func (c *cluster) addNode(capacities ...int64) []Disk {
	name, labels, first := fmt.Sprintf("n%04d", len(c.disks)), map[string]string{}, len(c.disks)
	for i, capacity := range capacities {
		place := placement.PlaceOf(name, fmt.Sprint("/d", i))
		c.disks = append(c.disks, Disk{Disk: placement.Disk{Place: place, Labels: labels, Open: true, CapacityBytes: capacity}, Turns: 2})
	}
	return c.disks[first:]
}

func request(promised, stored int64) placement.Request {
	return placement.Request{ShardBytes: promised, StoredBytes: stored, OvercommitPercent: 200, PerDomain: 2}
}

// put adds a volume on the given disks.
func (c *cluster) put(r placement.Request, disks ...int) {
	v := Volume{ID: fmt.Sprint("v", len(c.volumes)), Request: r, Weight: Weight(r.ShardBytes, r.StoredBytes)}
	for _, i := range disks {
		v.Shards = append(v.Shards, c.disks[i].Place)
	}
	c.volumes = append(c.volumes, v)
}

// place adds a volume where placement puts it, if anywhere.
func (c *cluster) place(r placement.Request, shards int) {
	if chosen, err := placement.Choose(c.survey(), r, shards); err == nil {
		c.put(r, chosen...)
	}
}

// survey brings the disks' figures up to date.
func (c *cluster) survey() []placement.Disk {
	promised, stored := map[placement.Place]int64{}, map[placement.Place]int64{}
	for _, v := range c.volumes {
		for _, place := range v.Shards {
			promised[place] += v.Request.ShardBytes
			stored[place] += v.Request.StoredBytes
		}
	}
	disks := make([]placement.Disk, len(c.disks))
	for i := range c.disks {
		d := &c.disks[i]
		d.CommittedBytes, d.FreeBytes = promised[d.Place], d.CapacityBytes-stored[d.Place]-c.foreign[d.Place]
		disks[i] = d.Disk
	}
	return disks
}

func (c *cluster) disk(place placement.Place) *Disk {
	return &c.disks[slices.IndexFunc(c.disks, func(d Disk) bool { return d.Place == place })]
}

func (c *cluster) weights() map[placement.Place]int64 {
	weights := map[placement.Place]int64{}
	for _, v := range c.volumes {
		for _, place := range v.Shards {
			weights[place] += v.Weight
		}
	}
	return weights
}

// counts returns how many shards each disk has.
func (c *cluster) counts() []int {
	counts := make([]int, len(c.disks))
	for i, d := range c.disks {
		for _, v := range c.volumes {
			if slices.Contains(v.Shards, d.Place) {
				counts[i]++
			}
		}
	}
	return counts
}

// faults returns the first three sums of the package's comment, for one volume.
func (c *cluster) faults(v *Volume) []int {
	sums, onNode, inDomain := make([]int, 3), map[string]int{}, map[string]int{}
	for _, place := range v.Shards {
		d := &c.disk(place).Disk
		sums[0] += min(onNode[place.Node()], 1)
		onNode[place.Node()]++
		domain := v.Request.Domain(d)
		if !v.Request.Selects(d) || domain == "" {
			sums[1]++
		}
		if domain != "" {
			sums[2] += 2*inDomain[domain] + 1
			inDomain[domain]++
		}
	}
	return sums
}

// unevenness returns the last two.
func (c *cluster) unevenness() (disks, nodes float64) {
	weights, bins := c.weights(), map[string]bin{}
	for _, d := range c.disks {
		disks += float64(weights[d.Place]) * float64(weights[d.Place]) / float64(d.CapacityBytes)
		if node := d.Place.Node(); d.Open && !d.Suspect {
			bins[node] = bin{weight: bins[node].weight + weights[d.Place], capacity: bins[node].capacity + d.CapacityBytes}
		}
	}
	for _, b := range bins {
		nodes += float64(b.weight) * b.load()
	}
	return disks, nodes
}

// admits asks placement, with every other disk closed.
func (c *cluster) admits(disks []placement.Disk, v *Volume, shard int, to placement.Place) bool {
	r, disks := v.Request, slices.Clone(disks)
	r.Kept = slices.Delete(slices.Clone(v.Shards), shard, shard+1)
	for i := range disks {
		disks[i].Open = disks[i].Open && !disks[i].Suspect && disks[i].Place == to
	}
	_, err := placement.Choose(disks, r, 1)
	return err == nil && to != v.Shards[shard]
}

func (c *cluster) carryOut(m Move) {
	c.Helper()
	v := &c.volumes[slices.IndexFunc(c.volumes, func(v Volume) bool { return v.ID == m.VolumeID })]
	if v.Pinned || v.Shards[m.Shard] != m.From || !c.admits(c.survey(), v, m.Shard, m.To) {
		c.Fatalf("%+v is not allowed for %+v", m, v)
	}
	faults := c.faults(v)
	disks, nodes := c.unevenness()
	v.Shards[m.Shard] = m.To
	disksAfter, nodesAfter := c.unevenness()
	const rounding = 1e-13
	evener := disksAfter < disks*(1-rounding) || disksAfter <= disks*(1+rounding) && nodesAfter < nodes*(1-rounding)
	if order := slices.Compare(c.faults(v), faults); order > 0 || order == 0 && !evener {
		c.Fatalf("%+v takes the potential from %v %g %g to %v %g %g", m, faults, disks, nodes, c.faults(v), disksAfter, nodesAfter)
	}
}

// settle moves shards until a pass finds nothing to do, and returns the moves and that pass.
func (c *cluster) settle() (moves []Move, last Plan) {
	c.Helper()
	const limit = 4
	for {
		c.survey()
		plan := Next(c.disks, c.volumes, limit)
		if len(plan.Moves) == 0 {
			return moves, plan
		}
		ofVolume, ofDisk := map[string]int{}, map[placement.Place]int{}
		for _, m := range plan.Moves {
			ofVolume[m.VolumeID]++
			ofDisk[m.From]++
			ofDisk[m.To]++
			if ofVolume[m.VolumeID] > 1 || ofDisk[m.From] > c.disk(m.From).Turns || ofDisk[m.To] > c.disk(m.To).Turns || len(plan.Moves) > limit {
				c.Fatalf("too many at once: %+v", plan.Moves)
			}
			c.carryOut(m)
		}
		moves = append(moves, plan.Moves...)
	}
}

// randomCluster has disks of several sizes, tags, zones and volumes of any size, which lie anywhere at all.
func randomCluster(t testing.TB, random *rand.Rand) *cluster {
	c, zones, unequal := newCluster(t, 0, 0), 1+random.IntN(4), random.IntN(2) == 0
	for range 3 + random.IntN(8) {
		capacities := make([]int64, 1+random.IntN(3))
		for i := range capacities {
			if capacities[i] = 1000 * gib; unequal {
				capacities[i] <<= random.IntN(3)
			}
		}
		disks := c.addNode(capacities...)
		if random.IntN(12) > 0 {
			disks[0].Labels["zone"] = fmt.Sprint(random.IntN(zones))
		}
		disks[0].Labels["tier"] = fmt.Sprint(min(random.IntN(4), 1))
		for i := range disks {
			disks[i].Tags = [][]string{nil, {"nvme"}, {"nvme"}}[random.IntN(3)]
			disks[i].Open, disks[i].Suspect = random.IntN(12) > 0, random.IntN(20) == 0
		}
	}
	for range random.IntN(40) {
		promised := gib << random.IntN(6)
		r := request(promised, promised/10*random.Int64N(12))
		if random.IntN(3) == 0 {
			r.FailureDomain = "zone"
		}
		if random.IntN(4) == 0 {
			r.DiskSelector = []string{"nvme"}
		}
		if random.IntN(4) == 0 {
			r.NodeSelector = map[string]string{"tier": "1"}
		}
		c.put(r, random.Perm(len(c.disks))[:min(2+random.IntN(5), len(c.disks))]...)
		c.volumes[len(c.volumes)-1].Pinned = random.IntN(15) == 0
	}
	return c
}
