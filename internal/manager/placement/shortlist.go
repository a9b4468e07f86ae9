package placement

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// Pool is the same for requests that select the same disks, and divide them into the same failure domains.
type Pool struct{ nodeSelector, diskSelector, failureDomain string }

// Pool returns the request's.
func (r *Request) Pool() Pool {
	pool := Pool{diskSelector: strings.Join(r.DiskSelector, ","), failureDomain: r.FailureDomain}
	if len(r.NodeSelector) > 0 {
		// A map is printed in the order of its keys.
		pool.nodeSelector = fmt.Sprintf("%q", r.NodeSelector)
	}
	return pool
}

// Shortlist foresees what [Choose] would do with a request for one disk, without a look at every disk. After an
// outage thousands of shards ask at each poll, and all but a few of them only to be told to wait.
type Shortlist struct {
	disks []Disk
	// onNode has one disk of each node, for its labels.
	onNode map[string]*Disk
	// pools has the open disks of each, by failure domain. Choose prefers those that come first, all else being equal.
	pools map[Pool][][]*Disk
}

// NewShortlist keeps the disks. Their space may change afterwards, and nothing else.
func NewShortlist(disks []Disk) *Shortlist {
	s := &Shortlist{disks: disks, onNode: map[string]*Disk{}, pools: map[Pool][][]*Disk{}}
	for i := range disks {
		s.onNode[disks[i].Place.Node()] = &disks[i]
	}
	return s
}

// Repairs returns those of the disk that Choose would pick, or the error that it would give.
func (s *Shortlist) Repairs(r Request) (int, error) {
	var few []Disk
	for _, place := range r.Kept {
		if d := s.onNode[place.Node()]; d != nil {
			few = append(few, *d)
		}
	}
	crowded := false
	for _, domain := range s.domains(&r) {
		for _, d := range domain {
			roomy := d.roomBytes() >= r.StoredBytes
			if crowded && !roomy || !d.Fits(r.ShardBytes, r.OvercommitPercent) || !r.admits(d) ||
				slices.ContainsFunc(r.Kept, func(kept Place) bool { return kept.Node() == d.Place.Node() }) {
				continue
			}
			// One that lacks only room is there for the wording of the error.
			if few, crowded = append(few, *d), crowded || !roomy; roomy {
				break
			}
		}
	}
	chosen, err := Choose(few, r, 1)
	if err != nil {
		return 0, err
	}
	return few[chosen[0]].Repairs, nil
}

// domains takes all the nodes for one domain if the request names no label, since any that qualifies is then empty.
func (s *Shortlist) domains(r *Request) [][]*Disk {
	pool := r.Pool()
	if domains, known := s.pools[pool]; known {
		return domains
	}
	byName := map[string][]*Disk{}
	for i := range s.disks {
		if d := &s.disks[i]; d.Open && r.Selects(d) && r.Domain(d) != "" {
			name := d.Labels[r.FailureDomain]
			byName[name] = append(byName[name], d)
		}
	}
	var domains [][]*Disk
	for _, domain := range byName {
		slices.SortFunc(domain, func(a, b *Disk) int { return cmp.Or(a.suspicion()-b.suspicion(), a.Repairs-b.Repairs) })
		domains = append(domains, domain)
	}
	s.pools[pool] = domains
	return domains
}
