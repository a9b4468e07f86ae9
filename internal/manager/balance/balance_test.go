package balance

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/codedvolume/codedvolume/internal/manager/placement"
)

// Each move is checked as it is made. At the end, a search of every move must find none that is plainly due.
func TestRandomClustersSettle(t *testing.T) {
	for seed := range uint64(200) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			c := randomCluster(t, random)
			c.survey()
			first := Next(c.disks, c.volumes, 4)
			random.Shuffle(len(c.disks), func(i, j int) { c.disks[i], c.disks[j] = c.disks[j], c.disks[i] })
			if again := Next(c.disks, c.volumes, 4); !reflect.DeepEqual(first, again) {
				t.Fatalf("the same cluster gave %+v and %+v", first, again)
			}
			_, last := c.settle()
			for i := range c.volumes {
				if v := &c.volumes[i]; !v.Pinned {
					c.requireNoMoveDue(v)
					if f := c.faults(v); f[0]+f[1] > 0 && last.Misplaced[v.ID].Obstacle == nil {
						t.Errorf("nothing says why %+v stays misplaced", v)
					}
				}
			}
		})
	}
}

func (c *cluster) requireNoMoveDue(v *Volume) {
	disks, weights, faults := c.survey(), c.weights(), c.faults(v)
	smallest := slices.MinFunc(disks, func(a, b placement.Disk) int { return int((a.CapacityBytes - b.CapacityBytes) / gib) }).CapacityBytes
	for shard, place := range v.Shards {
		from, oneShard := c.disk(place), v.Weight*9/8
		for _, other := range c.volumes {
			if slices.Contains(other.Shards, place) {
				oneShard = max(oneShard, min(other.Weight, v.Weight*3/2))
			}
		}
		for _, to := range disks {
			if !c.admits(disks, v, shard, to.Place) {
				continue
			}
			v.Shards[shard] = to.Place
			order := slices.Compare(c.faults(v), faults)
			v.Shards[shard] = place
			heavy, light := float64(weights[place])/float64(from.CapacityBytes), float64(weights[to.Place])/float64(to.CapacityBytes)
			uneven := heavy > 1.1*light && heavy-light > 1.001*float64(oneShard)/float64(smallest)
			if order < 0 || order == 0 && uneven && from.Open && !from.Suspect {
				c.Fatalf("shard %d of %+v should move to %s: loads %g and %g", shard, v, to.Place, heavy, light)
			}
		}
	}
}

func spanOf(counts []int) int { return slices.Max(counts) - slices.Min(counts) }

func TestNodeThatAnOutageLeftShortIsFilled(t *testing.T) {
	c := newCluster(t, 7, 1)
	for range 4 {
		c.put(request(16*mib, 0), 0, 1, 2, 4, 5, 6)
	}
	c.put(request(16*mib, 0), 0, 1, 2, 3, 4, 5)
	if moves, _ := c.settle(); len(moves) != 3 || spanOf(c.counts()) != 1 {
		t.Errorf("%d moves left %v", len(moves), c.counts())
	}
}

// Others fill the filesystem that all the disks are on, one volume is being written, and the rest are nearly empty.
func TestNewNodeGetsItsShareInFewMoves(t *testing.T) {
	for _, disks := range []int{1, 2, 4} {
		for volumes := 1; volumes <= 40; volumes++ {
			c, random := newCluster(t, 7, disks), rand.New(rand.NewPCG(uint64(volumes), 1))
			for range volumes {
				c.place(request(256*mib, random.Int64N(8*mib)), 6)
			}
			c.settle()
			c.addNode(slices.Repeat([]int64{1000 * gib}, disks)...)
			for _, d := range c.disks {
				c.foreign[d.Place] = 800*gib + random.Int64N(gib)
			}
			moves, _ := c.settle()
			counts, onNodes := c.counts(), make([]int, 8)
			for i, count := range counts {
				onNodes[i/disks] += count
			}
			for _, counts := range [][]int{counts, onNodes} {
				if spanOf(counts) > 1 && 10*spanOf(counts) > slices.Min(counts) {
					t.Errorf("%d volumes on nodes of %d disks end at %v", volumes, disks, counts)
				}
			}
			if len(moves) > onNodes[7]+disks/2 { // The old nodes may have to even out their own disks.
				t.Errorf("%d moves brought %d of %d volumes to a node of %d disks", len(moves), onNodes[7], volumes, disks)
			}
			written := &c.volumes[0]
			written.Request.StoredBytes, written.Weight = 300*mib, Weight(256*mib, 300*mib)
			if moves, _ := c.settle(); len(moves) > 0 && volumes <= 10 {
				t.Errorf("filling one of %d volumes caused %+v", volumes, moves)
			}
		}
	}
}

func TestNewNodeGetsItsShareOfStoredBytes(t *testing.T) {
	c := newCluster(t, 7, 1)
	for i := range int64(56) {
		c.place(request(16*gib, i%2*gib/2), 6)
	}
	c.addNode(1000 * gib)
	c.settle()
	disks := c.survey()
	if got, share := disks[7].CapacityBytes-disks[7].FreeBytes, 28*6*gib/2/8; got < share*8/10 || got > share*12/10 {
		t.Errorf("it stores %d MiB, and its share is %d", got/mib, share/mib)
	}
}

func TestDisksAreFilledByTheirSize(t *testing.T) {
	// There are just k+r nodes, so shards can only move within one.
	c := newCluster(t, 6, 1)
	for range 40 {
		c.place(request(gib, 0), 6)
	}
	larger := c.disks[0]
	larger.Place, larger.CapacityBytes = placement.PlaceOf(larger.Place.Node(), "/large"), 3000*gib
	c.disks = append(c.disks, larger)
	if c.settle(); !slices.Equal(c.counts(), []int{10, 40, 40, 40, 40, 40, 30}) {
		t.Errorf("the disks have %v", c.counts())
	}
}

func TestHugeShardStaysAndSmallOnesLeaveIt(t *testing.T) {
	c := newCluster(t, 4, 1)
	c.put(request(500*gib, 400*gib), 0, 1)
	for range 4 {
		c.put(request(gib, gib), 0, 1)
	}
	if moves, _ := c.settle(); len(moves) != 8 || !slices.Equal(c.counts(), []int{1, 1, 4, 4}) {
		t.Errorf("%+v left %v", moves, c.counts())
	}
}

func TestCleaningMovesNothing(t *testing.T) {
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 2))
		c := randomCluster(t, random)
		live, peaks := make([]int64, len(c.volumes)), make([]int64, len(c.volumes))
		for round := range 20 {
			for i := range c.volumes {
				v := &c.volumes[i]
				if round == 0 {
					live[i] = v.Request.StoredBytes
				}
				// The engine holds writes back at this much garbage.
				garbage := live[i]*28/100 + 48*mib
				if round > 0 {
					garbage = random.Int64N(garbage)
				}
				v.Request.StoredBytes = live[i] + garbage
				peaks[i] = Peak(peaks[i], v.Request.StoredBytes)
				v.Weight = Weight(v.Request.ShardBytes, peaks[i])
			}
			if moves, _ := c.settle(); round > 0 && len(moves) > 0 {
				t.Fatalf("seed %d, round %d: %+v", seed, round, moves)
			}
		}
	}
	if got := Peak(10*gib, gib); got != gib {
		t.Errorf("a shard that was emptied to 1 GiB counts as %d bytes", got)
	}
}

func TestNewVolumesAreLeftWhereTheyArePlaced(t *testing.T) {
	for _, disks := range []int{1, 2, 8} {
		c := newCluster(t, 7, disks)
		for i := range 40 {
			c.place(request(gib, 0), 6)
			if moves, _ := c.settle(); len(moves) > 0 {
				t.Fatalf("volume %d on nodes of %d disks caused %+v", i, disks, moves)
			}
		}
	}
}

func TestShardDoesNotReturnToDiskThatOthersFill(t *testing.T) {
	c := newCluster(t, 3, 1)
	for range 4 {
		c.put(request(10*gib, 10*gib), 0, 1)
	}
	// A repair has taken a shard from there, which left just the room for it.
	c.foreign[c.disks[2].Place] = 987 * gib
	if moves, _ := c.settle(); len(moves) > 0 {
		t.Errorf("it got %+v", moves)
	}
	clear(c.foreign)
	if moves, _ := c.settle(); len(moves) == 0 {
		t.Error("it got nothing once it had room")
	}
}

func TestUrgentMovesComeFirst(t *testing.T) {
	c := newCluster(t, 6, 2)
	for i := range c.disks {
		c.disks[i].Labels["zone"], c.disks[i].Tags, c.disks[i].Turns = fmt.Sprint(i/4), []string{fmt.Sprint("t", i%2)}, 8
	}
	plain, zoned, tagged := request(gib, 0), request(gib, 0), request(gib, 0)
	zoned.FailureDomain, tagged.DiskSelector = "zone", []string{"t1"}
	c.put(plain, 0, 2)
	c.put(zoned, 0, 2)
	c.put(tagged, 0, 3)
	c.put(plain, 0, 1)
	c.survey()
	for limit := range 5 {
		var causes []Cause
		for _, m := range Next(c.disks, c.volumes, limit).Moves {
			causes = append(causes, m.Cause)
		}
		if !slices.Equal(causes, Causes()[:limit]) {
			t.Errorf("the first %d moves are for %v", limit, causes)
		}
	}
}

func TestShardWaitsForTheBestDisk(t *testing.T) {
	c := newCluster(t, 3, 1)
	for _, disk := range []int{0, 0, 0, 0, 0, 1, 1, 1} {
		c.put(request(gib, 0), disk)
	}
	c.disks[2].Turns = 0
	if moves, _ := c.settle(); len(moves) > 0 {
		t.Errorf("%+v did not wait for the empty disk", moves)
	}
}

func TestObstaclesSayWhatIsShort(t *testing.T) {
	for want, change := range map[string]func(*placement.Request){
		"matching its nodeSelector":     func(r *placement.Request) { r.NodeSelector = map[string]string{"tier": "db"} },
		"a disk tagged nvme":            func(r *placement.Request) { r.DiskSelector = []string{"nvme"} },
		"labelled rack":                 func(r *placement.Request) { r.FailureDomain = "rack" },
		"at most 2 shards in each zone": func(r *placement.Request) { r.FailureDomain = "zone" },
	} {
		c, r := newCluster(t, 4, 1), request(gib, 0)
		for _, d := range c.disks {
			d.Labels["zone"] = "a"
		}
		change(&r)
		c.put(r, 0, 1, 2)
		if _, last := c.settle(); !strings.Contains(fmt.Sprint(last.Misplaced["v0"].Obstacle), want) {
			t.Errorf("%+v does not say %q", last.Misplaced, want)
		}
	}
}

func TestImbalance(t *testing.T) {
	nvme := []string{"nvme"}
	for want, disks := range map[float64][]Load{
		0:    {{nil, 10, 100}, {nil, 20, 200}, {nvme, 0, 100}, {nil, 5, 0}},
		0.25: {{nil, 3, 8}, {nil, 4, 8}, {nvme, 8, 8}},
		1:    {{nvme, 1, 100}, {nvme, 0, 100}},
	} {
		if got := Imbalance(disks); got != want {
			t.Errorf("%v gives %g, not %g", disks, got, want)
		}
	}
}

// BenchmarkNext is the pass that finds nothing to do, which has to look at every shard. One zone is half of the
// cluster, so its disks stay lighter than the others.
func BenchmarkNext(b *testing.B) {
	for _, nodes := range []int{48, 200, 800} {
		b.Run(fmt.Sprint(nodes, "-nodes"), func(b *testing.B) {
			c, r := newCluster(b, nodes, 8), request(gib, 0)
			r.FailureDomain = "zone"
			var inZone [3][]int
			for disk := range 8 {
				for node := range nodes {
					zone := min(node%4, 2)
					c.disks[node*8].Labels["zone"], inZone[zone] = fmt.Sprint(zone), append(inZone[zone], node*8+disk)
				}
			}
			for i := range 50 * nodes {
				var disks []int
				for _, zone := range inZone {
					disks = append(disks, zone[2*i%len(zone)], zone[(2*i+1)%len(zone)])
				}
				c.put(r, disks...)
			}
			c.survey()
			for b.Loop() {
				if plan := Next(c.disks, c.volumes, 4); len(plan.Moves) > 0 {
					b.Fatal(plan.Moves)
				}
			}
		})
	}
}
