// Package placement decides which disks keep a volume's shards. It does no I/O.
package placement

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/codedvolume/codedvolume/internal/agent/reserve"
)

// Disk is a storage node's disk as placement sees it.
type Disk struct {
	Place Place
	// Labels are its node's, and Tags its own.
	Labels map[string]string
	Tags   []string
	// Open is true if the disk may take new shards.
	Open bool
	// Suspect is set if it has lately been in trouble.
	Suspect bool
	// CapacityBytes and FreeBytes describe its filesystem.
	CapacityBytes, FreeBytes int64
	// CommittedBytes is what the disk's shards would take if their volumes were full.
	CommittedBytes int64
	// SharedBytes is the same for the other disks that are directories of the same filesystem.
	SharedBytes int64
	// IncomingBytes is what the filesystem's shards have yet to fetch, which FreeBytes does not show.
	IncomingBytes int64
	// Repairs counts the shards that are being rebuilt on the disk's node.
	Repairs int
}

// Request describes the shards to place.
type Request struct {
	// ShardBytes is the size of one shard of the full volume.
	ShardBytes int64
	// StoredBytes is what the shard will store as soon as it is whole. It is zero for a new volume.
	StoredBytes int64
	// OvercommitPercent is how much of a disk may be promised. 100 allows no thin provisioning.
	OvercommitPercent int64
	// NodeSelector lists labels that a node must have.
	NodeSelector map[string]string
	// DiskSelector lists tags that a disk must have.
	DiskSelector []string
	// FailureDomain is a node label. If it is empty, each node is a domain.
	FailureDomain string
	// PerDomain is the most shards that one domain may keep.
	PerDomain int
	// Kept has the places of the volume's other shards. No disk of their nodes is chosen.
	Kept []Place
	// Avoid has further disks that must not be chosen.
	Avoid []Place
}

// Choose returns count disks of distinct nodes, as indexes into disks. It fills the emptiest domain first, and
// within it prefers a disk that is not suspect, then few repairs, then a light load. Its error says what is short.
func Choose(disks []Disk, r Request, count int) ([]int, error) {
	var (
		candidates []int
		crowded    bool
	)
	inDomain, uncounted := map[string]int{}, make(map[string]int, len(r.Kept))
	for _, place := range r.Kept {
		uncounted[place.Node()]++
	}
	for i := range disks {
		d := &disks[i]
		switch shards, taken := uncounted[d.Place.Node()]; {
		case taken:
			inDomain[r.Domain(d)] += shards
			uncounted[d.Place.Node()] = 0
		case !r.admits(d):
		case d.roomBytes() < r.StoredBytes:
			crowded = true
		default:
			candidates = append(candidates, i)
		}
	}

	chosen, tooMany, loads := make([]int, 0, count), -1, loadsOf(disks, r.ShardBytes)
	for range count {
		if len(candidates) == 0 {
			return nil, r.tooFewNodes(count, len(chosen), crowded)
		}
		best := slices.MinFunc(candidates, func(i, j int) int {
			a, b := &disks[i], &disks[j]
			return cmp.Or(
				cmp.Compare(inDomain[r.Domain(a)], inDomain[r.Domain(b)]),
				cmp.Compare(a.suspicion(), b.suspicion()),
				cmp.Compare(a.Repairs, b.Repairs),
				cmp.Compare(loads[i], loads[j]),
				cmp.Compare(a.CommittedBytes, b.CommittedBytes),
				cmp.Compare(a.Place, b.Place),
			)
		})
		node, domain := disks[best].Place.Node(), r.Domain(&disks[best])
		if inDomain[domain] >= r.PerDomain && tooMany < 0 {
			// The count goes on, since a lack of nodes is the first thing to tell of.
			tooMany = len(chosen)
		}
		inDomain[domain]++
		chosen = append(chosen, best)
		candidates = slices.DeleteFunc(candidates, func(i int) bool { return disks[i].Place.Node() == node })
	}
	if tooMany >= 0 {
		return nil, fmt.Errorf("needs %s with at most %d shards in each %s, and %d qualify: add nodes in another domain",
			plural(count), r.PerDomain, r.FailureDomain, tooMany)
	}
	return chosen, nil
}

// Fits reports whether the disk can promise that many more bytes.
func (d *Disk) Fits(bytes, overcommitPercent int64) bool {
	return d.CommittedBytes+d.SharedBytes+bytes <= d.CapacityBytes/100*overcommitPercent &&
		d.FreeBytes >= freeNeeded(bytes, overcommitPercent)
}

// HasTags reports whether a disk with these tags is one that a selector allows.
func HasTags(tags, selector []string) bool {
	return !slices.ContainsFunc(selector, func(tag string) bool { return !slices.Contains(tags, tag) })
}

// roomBytes is what can be added before the disk is into its reserve. It is negative once it is, or will be.
func (d *Disk) roomBytes() int64 {
	return d.FreeBytes - d.IncomingBytes - reserve.Bytes(d.CapacityBytes)
}

func (d *Disk) suspicion() int {
	if d.Suspect {
		return 1
	}
	return 0
}

func freeNeeded(bytes, overcommitPercent int64) int64 { return bytes * 100 / overcommitPercent }

// load weighs what is promised and what is used alike.
func (d *Disk) load(moreBytes int64) float64 {
	return float64(d.CommittedBytes+d.SharedBytes+moreBytes+d.CapacityBytes-d.FreeBytes) / float64(d.CapacityBytes)
}

// loadsOf returns each disk's load. Its node's promises count a little too. Among disks that are about alike, those of
// one node would otherwise all be taken first, and rebalancing would move the new shards at once.
func loadsOf(disks []Disk, moreBytes int64) []float64 {
	type sums struct{ committed, capacity int64 }
	nodes := map[string]sums{}
	for i := range disks {
		d := &disks[i]
		sum := nodes[d.Place.Node()]
		nodes[d.Place.Node()] = sums{sum.committed + d.CommittedBytes, sum.capacity + d.CapacityBytes}
	}
	loads := make([]float64, len(disks))
	for i := range disks {
		node := nodes[disks[i].Place.Node()]
		loads[i] = disks[i].load(moreBytes) + float64(node.committed)/float64(node.capacity)/4
	}
	return loads
}

// Domain names the failure domain of a disk, or is "" if its node lacks the label.
func (r *Request) Domain(d *Disk) string {
	if r.FailureDomain == "" {
		return d.Place.Node()
	}
	return d.Labels[r.FailureDomain]
}

// Selects reports whether a disk matches both selectors.
func (r *Request) Selects(d *Disk) bool {
	for key, want := range r.NodeSelector {
		if got, ok := d.Labels[key]; !ok || got != want {
			return false
		}
	}
	return HasTags(d.Tags, r.DiskSelector)
}

func (r *Request) admits(d *Disk) bool {
	return d.Open && r.Selects(d) && r.Domain(d) != "" && !slices.Contains(r.Avoid, d.Place) && d.Fits(r.ShardBytes, r.OvercommitPercent)
}

// tooFewNodes says what a node needs. If crowded is set, one lacked only room. The text goes into a
// status, so it leaves out StoredBytes, which changes with every write.
func (r *Request) tooFewNodes(need, have int, crowded bool) error {
	var also, tag string
	if crowded {
		also += ", room for the shard's data outside the agent's reserve"
	}
	if len(r.NodeSelector) > 0 {
		also += ", matching its nodeSelector"
	}
	if len(r.DiskSelector) > 0 {
		also += ", a disk tagged " + strings.Join(r.DiskSelector, " and ")
	}
	if r.FailureDomain != "" {
		also += ", labelled " + r.FailureDomain
	}
	free := FormatBytes(freeNeeded(r.ShardBytes, r.OvercommitPercent))
	if len(r.DiskSelector) > 0 {
		tag = "tag more disks in the StorageNodes' spec.disks, "
	}
	if len(r.Kept) > 0 {
		return fmt.Errorf("needs a spare node with %s free%s, and %d qualify: %sadd a node", free, also, have, tag)
	}
	return fmt.Errorf("needs %s with %s free each%s, and %d qualify: %sadd nodes, or lower k or size", plural(need), free, also, have, tag)
}

func plural(nodes int) string {
	if nodes == 1 {
		return "1 node"
	}
	return strconv.Itoa(nodes) + " nodes"
}

// FormatBytes writes a size as Kubernetes does, to one decimal: 2.5Gi.
func FormatBytes(bytes int64) string {
	value, unit := float64(bytes), ""
	for _, next := range []string{"Ki", "Mi", "Gi", "Ti"} {
		if value < 1024 {
			break
		}
		value, unit = value/1024, next
	}
	return strings.TrimSuffix(strconv.FormatFloat(value, 'f', 1, 64), ".0") + unit
}
