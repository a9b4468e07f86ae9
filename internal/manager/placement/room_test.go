package placement

import (
	"fmt"
	"math/rand/v2"
	"testing"
)

const gib = 1 << 30

// disksOf takes each disk's node, zone, and the GiB of its 100 that are not promised yet.
func disksOf(specs ...string) (disks []Disk) {
	for i, spec := range specs {
		var node, zone string
		var left int64
		_, _ = fmt.Sscan(spec, &node, &zone, &left)
		disks = append(disks, Disk{
			Place: PlaceOf(node, fmt.Sprint("/", i)), Labels: map[string]string{"zone": zone}, Open: true,
			CapacityBytes: 100 * gib, FreeBytes: 100 * gib, CommittedBytes: (100 - left) * gib,
		})
	}
	return disks
}

func apart(_, _ Place) bool { return false }

func TestRoom(t *testing.T) {
	for name, c := range map[string]struct {
		disks          []Disk
		domain         string
		largest, total int64
	}{
		"the smallest of three":       {disksOf("a x 10", "b x 20", "c x 90"), "", 10, 10},
		"a fourth node adds":          {disksOf("a x 10", "b x 20", "c x 90", "d x 90"), "", 20, 30},
		"a shard lies on one disk":    {disksOf("a x 10", "a x 10", "b x 90", "c x 90"), "", 10, 20},
		"two disks are not two nodes": {disksOf("a x 90", "a x 90", "b x 90"), "", 0, 0},
		"the small zone decides":      {disksOf("a x 90", "b x 90", "c y 90", "d z 5", "e z 10"), "zone", 10, 15},
		"too few zones":               {disksOf("a x 90", "b x 90", "c y 90"), "zone", 0, 0},
		"a disk is overpromised":      {disksOf("a x 90", "b x 90", "c x -1"), "", 0, 0},
	} {
		largest, total := Room(c.disks, Request{OvercommitPercent: 100, FailureDomain: c.domain, PerDomain: 1}, 3, apart)
		if largest != c.largest*gib || total != c.total*gib {
			t.Errorf("%s: the largest is %s, and the total %s", name, FormatBytes(largest), FormatBytes(total))
		}
	}
}

func TestChoosePlacesTheLargestAndNoMore(t *testing.T) {
	random, placed := rand.New(rand.NewPCG(1, 1)), 0
	for range 500 {
		var specs []string
		for range 3 + random.IntN(20) {
			node := random.IntN(9)
			specs = append(specs, fmt.Sprintf("n%d z%d %d", node, node%4, random.IntN(100)))
		}
		disks := disksOf(specs...)
		for i := range disks {
			disks[i].FreeBytes, disks[i].Open = random.Int64N(100*gib), random.IntN(10) > 0
		}
		count := 2 + random.IntN(5)
		r := Request{OvercommitPercent: 50 + random.Int64N(200), FailureDomain: []string{"", "zone"}[random.IntN(2)], PerDomain: 1 + random.IntN(2)}
		largest, total := Room(disks, r, count, apart)
		r.ShardBytes = largest
		if _, err := Choose(disks, r, count); largest > 0 && err != nil || total < largest {
			t.Fatalf("%v, %+v: the total is %d: %v", specs, r, total, err)
		} else if err == nil {
			placed++
		}
		r.ShardBytes++
		if _, err := Choose(disks, r, count); err == nil {
			t.Fatalf("%v, %+v: more than the largest fits", specs, r)
		}
	}
	if placed < 100 {
		t.Errorf("only %d of the clusters had room", placed)
	}
}
