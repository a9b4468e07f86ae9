package balance

import (
	"cmp"
	"slices"

	"github.com/codedvolume/codedvolume/internal/manager/placement"
)

// pool has the disks that volumes with the same selectors and failure domain may move to. It is kept in an
// order that lets a search stop early, so that no shard has to look at every disk.
type pool struct {
	request *placement.Request
	// domains go by their lightest disk. They are out of date unless sorted is set.
	domains []domain
	sorted  bool
	// largest is the greatest capacity among the disks.
	largest int64
}

// domain has a pool's disks in one failure domain, from the lightest.
type domain struct {
	name  string
	disks []*disk
}

func (p *pass) poolOf(r *placement.Request) *pool {
	key := r.Pool()
	if p.pools[key] == nil {
		p.pools[key] = &pool{request: r}
	}
	return p.pools[key]
}

// rank sorts the disks by load. Among equals, that of the lighter node comes first, and then the larger.
func (p *pass) rank() {
	slices.SortFunc(p.ranked, func(a, b *disk) int {
		if order := cmp.Compare(a.load(), b.load()); order != 0 {
			return order
		}
		return cmp.Or(cmp.Compare(a.node.load(), b.node.load()), cmp.Compare(b.capacity, a.capacity), cmp.Compare(a.Place, b.Place))
	})
	for i, d := range p.ranked {
		d.rank = i
	}
	for _, pool := range p.pools {
		pool.sorted = false
	}
}

// domainsOf returns where a volume's shards may go, from the lightest.
func (p *pass) domainsOf(v *volume) []domain {
	pool := v.pool
	if pool.sorted {
		return pool.domains
	}
	pool.domains, pool.sorted = nil, true
	indexes := map[string]int{}
	for _, d := range p.ranked {
		name := pool.request.Domain(&d.Disk)
		if name == "" || !pool.request.Selects(&d.Disk) {
			continue
		}
		i, known := indexes[name]
		if !known {
			i, indexes[name] = len(pool.domains), len(pool.domains)
			pool.domains = append(pool.domains, domain{name: name})
		}
		pool.domains[i].disks, pool.largest = append(pool.domains[i].disks, d), max(pool.largest, d.capacity)
	}
	return pool.domains
}
