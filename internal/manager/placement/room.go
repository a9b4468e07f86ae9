package placement

import (
	"slices"
	"sort"
)

// Room says what count shards of a new volume can still be promised: the largest that [Choose] would place, and the
// sum of one shard's size over as many volumes as would fit. It ignores the request's own sizes. The directories of
// one filesystem count once.
func Room(disks []Disk, r Request, count int, sameFilesystem func(a, b Place) bool) (largestBytes, totalBytes int64) {
	r.ShardBytes, r.StoredBytes = 0, 0
	var sizes []int64
	room, counted := domainRoom{}, map[string][]Place{}
	for i := range disks {
		if d := &disks[i]; r.admits(d) && d.roomBytes() >= 0 {
			bytes := largest(d.CapacityBytes/100*r.OvercommitPercent, func(bytes int64) bool { return d.Fits(bytes, r.OvercommitPercent) })
			sizes = append(sizes, bytes)
			if node := d.Place.Node(); !slices.ContainsFunc(counted[node], func(other Place) bool { return sameFilesystem(d.Place, other) }) {
				counted[node] = append(counted[node], d.Place)
				room.add(r.Domain(d), d, bytes)
			}
		}
	}
	slices.Sort(sizes)
	fitting := sort.Search(len(sizes), func(i int) bool {
		r.ShardBytes = sizes[i]
		_, err := Choose(disks, r, count)
		return err != nil
	})
	if fitting == 0 {
		return 0, 0
	}
	var sum int64
	for _, bytes := range sizes {
		sum += bytes
	}
	largestBytes = sizes[fitting-1]
	return largestBytes, largest(sum/int64(count), func(bytes int64) bool { return room.holds(bytes, count, r.PerDomain) })
}

// domainRoom has what each node can promise, by domain and node.
type domainRoom map[string]map[string]int64

func (room domainRoom) add(domain string, d *Disk, bytes int64) {
	if room[domain] == nil {
		room[domain] = map[string]int64{}
	}
	room[domain][d.Place.Node()] += bytes
}

// holds reports whether count shards of a size would fit, if they could be cut into any number of volumes. A node
// has at most one shard of each of those, and a domain at most perDomain.
func (room domainRoom) holds(shardBytes int64, count, perDomain int) bool {
	var total int64
	for _, nodes := range room {
		var inDomain int64
		for _, bytes := range nodes {
			inDomain += min(bytes, shardBytes)
		}
		total += min(inDomain, int64(perDomain)*shardBytes)
	}
	return total >= int64(count)*shardBytes
}

// largest returns the greatest size up to most that fits. Any below one that fits must fit too.
func largest(most int64, fits func(int64) bool) int64 {
	return int64(sort.Search(int(most), func(bytes int) bool { return !fits(int64(bytes) + 1) }))
}
