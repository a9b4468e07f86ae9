package balance

import (
	"errors"
	"slices"
)

var errNoHeadroom = errors.New("needs a disk in another failure domain whose free space covers all that it has promised: add a disk, or free space")

// fix is a shard that has a better place for another cause than space.
type fix struct {
	volume *volume
	shard  int
	cause  Cause
}

// diagnose returns the most urgent move of a volume that has a disk to go to. It also notes what is misplaced.
func (p *pass) diagnose(v *volume) (_ fix, found bool) {
	if slices.Contains(v.on, nil) {
		return fix{}, false
	}
	for _, cause := range []Cause{SharedNode, Selector, Spread} {
		best, wrong := -1, -1
		for i, from := range v.on {
			suffers, misplaced := v.suffers(i, cause)
			switch {
			case !suffers:
			case p.destination(v, i, cause) != nil:
				if best < 0 || from.load() > v.on[best].load() {
					best = i
				}
				if misplaced && wrong < 0 {
					// It is the first that is told of, since the heaviest changes with the loads.
					wrong = i
				}
			case misplaced && p.plan.Misplaced[v.ID].Cause == "":
				p.plan.Misplaced[v.ID] = Misplacement{Shard: i, Cause: cause, Obstacle: p.obstacle(v, i)}
			}
		}
		if best >= 0 {
			if wrong >= 0 {
				p.plan.Misplaced[v.ID] = Misplacement{Shard: wrong, Cause: cause}
			}
			return fix{v, best, cause}, true
		}
	}
	return fix{}, false
}

// suffers reports whether a shard could gain by a move for the cause, and whether it breaks a rule where it is.
func (v *volume) suffers(index int, cause Cause) (suffers, misplaced bool) {
	switch d := v.on[index]; {
	case cause == SharedNode:
		misplaced = v.othersOn(d.node, index)
	case cause == Selector:
		misplaced = !v.Request.Selects(&d.Disk) || v.Request.Domain(&d.Disk) == ""
	case v.Request.FailureDomain != "" && v.Request.Domain(&d.Disk) != "":
		others := v.othersIn(v.Request.Domain(&d.Disk), index)
		return others > 0, others >= v.Request.PerDomain
	}
	return misplaced, misplaced
}

// destination returns the lightest disk that would take a shard in the emptiest domain, or nil. For the cause
// Spread, that domain must have fewer of the other shards than the one that it leaves.
func (p *pass) destination(v *volume, index int, cause Cause) (best *disk) {
	from := v.on[index]
	// A domain must have fewer shards than this.
	bound := v.Request.PerDomain
	if cause == Spread {
		bound = min(bound, v.othersIn(v.Request.Domain(&from.Disk), index))
	}
	for _, domain := range p.domainsOf(v) {
		if best != nil && bound == 0 && domain.disks[0].rank > best.rank {
			break
		}
		others := v.othersIn(domain.name, index)
		if others > bound || others == bound && best == nil {
			continue
		}
		for _, to := range domain.disks {
			if others == bound && to.rank > best.rank {
				break
			}
			if !v.othersOn(to.node, index) && (cause != Spread || to.hasHeadroom(v)) && v.ask(index, to) == nil {
				best, bound = to, others
				break
			}
		}
	}
	return best
}

// obstacle says why a shard has no destination. Its text changes only when the cause does, so a status can have it.
func (p *pass) obstacle(v *volume, index int) error {
	// Which of several refusals comes first would change with the loads, so it goes by the emptiest domain.
	var witness *disk
	fewest := len(v.on)
	for _, domain := range p.domainsOf(v) {
		if others := v.othersIn(domain.name, index); others < fewest {
			if i := slices.IndexFunc(domain.disks, func(d *disk) bool { return !v.othersOn(d.node, index) }); i >= 0 {
				witness, fewest = domain.disks[i], others
			}
		}
	}
	if err := v.ask(index, witness); err != nil {
		return err
	}
	return errNoHeadroom
}
