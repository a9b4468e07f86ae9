package policy

import (
	"errors"
	"maps"

	"github.com/codedvolume/codedvolume/pkg/agent"
)

// A shard is known by the ID of its disk, so two disks must not go by one. A copy of a disk that turns up beside
// the original is therefore left alone, as if its agent were silent.

// DiskCloned is the trouble of such a copy. Only the manager can see it.
const DiskCloned agent.Fault = "DiskCloned"

// cloneError takes the place of a copy's answer.
type cloneError struct{ original Place }

func (e cloneError) Error() string {
	return "it has the disk ID of " + string(e.original) + ", so it is a copy of that disk, or that disk itself"
}

// isClone reports whether an answer stands for that of a copy.
func (a *Answer) isClone() bool { return a.Err != nil && errors.As(a.Err, new(cloneError)) }

// withoutClones returns the survey with an error for each copy. The original is the disk that had the ID first. One that
// volumes count on is never given up, even beside a twin. One that has failed is nobody's original: the agent of a disk
// that was pulled out still answers with its ID, while the disk itself may be back at another place.
func (c *Cluster) withoutClones(s Survey) Survey {
	// serving has the disks that answer, and expected those that are silent and may be back.
	serving, expected := make(map[string]Place, len(c.places)), map[string]Place{}
	var idle, newcomers []Place
	for _, place := range c.places {
		disk := c.disks[place]
		failed := s.DiskTrouble(place).Fault.Disables()
		switch same := s.Answers(place) && s[place].Status.Disk.String() == disk.ID; {
		case failed && !disk.Cloned:
		case !s.Answers(place), same && s[place].Overdue:
			if !failed && !c.nodes[place.Node()].Gone {
				expected[disk.ID] = place
			}
		case s[place].Status.Disk == agent.DiskID{}:
		case same && disk.InUse && !failed:
			serving[disk.ID] = place
		case same && !disk.Cloned:
			idle = append(idle, place)
		default:
			newcomers = append(newcomers, place)
		}
	}
	s = maps.Clone(s)
	for _, place := range append(idle, newcomers...) {
		id := s[place].Status.Disk.String()
		original := serving[id]
		if original == "" && c.disks[place].Cloned {
			// Only then: a disk that is first seen while the other is silent has most likely been moved.
			original = expected[id]
		}
		if original != "" {
			s[place] = &Answer{Err: cloneError{original}}
		} else if !s.DiskTrouble(place).Fault.Disables() {
			serving[id] = place
		}
	}
	return s
}
