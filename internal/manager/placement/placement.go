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
		candidates []candidate
		crowded    bool
	)
	nodes := nodesOf(disks, &r)
	for i := range disks {
		switch d := &disks[i]; {
		case nodes[i].taken, !r.admits(d):
		case d.roomBytes() < r.StoredBytes:
			crowded = true
		default:
			// Its node's promises count a little too. Among disks that are about alike, those of one node would otherwise
			// all be taken first, and rebalancing would move the new shards at once.
			candidates = append(candidates, candidate{i, d, nodes[i], d.load(r.ShardBytes) + nodes[i].load()/4})
		}
	}

	chosen, tooMany := make([]int, 0, count), -1
	for range count {
		if len(candidates) == 0 {
			return nil, r.tooFewNodes(count, len(chosen), crowded)
		}
		best := slices.MinFunc(candidates, candidate.compare)
		if *best.node.inDomain >= r.PerDomain && tooMany < 0 {
			// The count goes on, since a lack of nodes is the first thing to tell of.
			tooMany = len(chosen)
		}
		*best.node.inDomain++
		chosen = append(chosen, best.index)
		candidates = slices.DeleteFunc(candidates, func(c candidate) bool { return c.node == best.node })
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

// node is what the disks of one machine have in common, for one request.
type node struct {
	committedBytes, capacityBytes int64
	// taken is set if it has a kept shard. inDomain counts the shards in its failure domain.
	taken    bool
	inDomain *int
}

func (n *node) load() float64 { return float64(n.committedBytes) / float64(n.capacityBytes) }

// nodesOf returns the node of each disk.
func nodesOf(disks []Disk, r *Request) []*node {
	nodes, byName, domains := make([]*node, len(disks)), map[string]*node{}, map[string]*int{}
	for i := range disks {
		d := &disks[i]
		name := d.Place.Node()
		n := byName[name]
		if n == nil {
			domain := r.Domain(d)
			if domains[domain] == nil {
				domains[domain] = new(int)
			}
			n = &node{inDomain: domains[domain]}
			byName[name] = n
		}
		nodes[i], n.committedBytes, n.capacityBytes = n, n.committedBytes+d.CommittedBytes, n.capacityBytes+d.CapacityBytes
	}
	for _, place := range r.Kept {
		if n := byName[place.Node()]; n != nil {
			n.taken = true
			*n.inDomain++
		}
	}
	return nodes
}

// candidate is a disk that could take a shard.
type candidate struct {
	index int
	disk  *Disk
	node  *node
	load  float64
}

func (a candidate) compare(b candidate) int {
	order := cmp.Or(*a.node.inDomain-*b.node.inDomain, a.disk.suspicion()-b.disk.suspicion(), a.disk.Repairs-b.disk.Repairs, cmp.Compare(a.load, b.load))
	if order != 0 {
		return order
	}
	return cmp.Or(cmp.Compare(a.disk.CommittedBytes, b.disk.CommittedBytes), cmp.Compare(a.disk.Place, b.disk.Place))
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
