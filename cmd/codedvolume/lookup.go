package main

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// found is one log of a volume, as a survey shows it.
type found struct {
	agent.Volume
	survey survey
	shards []*agent.ShardStatus // by place in the list; nil where the agent is silent or has none
	// outdated, unless nil, says that the volume's contents are in a log which no listed agent holds.
	outdated error
	// others are its further logs: one that a change of code is filling, or has left behind.
	others []found
}

// volumes returns the current log of every volume that some agent holds, in order of name.
func (s survey) volumes() (all []found) {
	for logs := s.logs(); len(logs) > 0; {
		identity := format.Identity(logs[0].Volume)
		var own, rest []found
		var shards [][]*agent.ShardStatus
		for _, l := range logs {
			if format.Identity(l.Volume) == identity {
				own, shards = append(own, l), append(shards, l.inShardOrder().shards)
			} else {
				rest = append(rest, l)
			}
		}
		current, outdated := agent.CurrentLog(shards)
		v := own[current]
		v.outdated, v.others = outdated, slices.Delete(own, current, current+1)
		all, logs = append(all, v), rest
	}
	slices.SortStableFunc(all, func(a, b found) int { return strings.Compare(a.Name, b.Name) })
	return all
}

// logs returns every log that some agent holds.
func (s survey) logs() []found {
	var all []found
	places := map[agent.VolumeID]int{}
	for i, a := range s {
		for j := range a.status.Shards {
			shard := &a.status.Shards[j]
			place, ok := places[shard.Volume.ID]
			if !ok {
				place, places[shard.Volume.ID] = len(all), len(all)
				all = append(all, found{Volume: shard.Volume, survey: s, shards: make([]*agent.ShardStatus, len(s))})
			}
			all[place].shards[i] = shard
		}
	}
	return all
}

// logs returns all of a volume's, the current one last.
func (v found) logs() []found { return append(slices.Clip(v.others), v) }

// named returns the volumes that have name for their name or ID.
func (s survey) named(name string) []found {
	return slices.DeleteFunc(s.volumes(), func(v found) bool {
		return !slices.ContainsFunc(v.logs(), func(l found) bool { return format.Named(l.Volume, name) })
	})
}

// readable reports whether k agents hold a volume of that name.
func (s survey) readable(name string) bool {
	return slices.ContainsFunc(s.named(name), func(v found) bool { return v.outdated == nil && len(v.holders()) >= v.Code.K })
}

// lookup returns the one volume of that name, wherever its shards are.
func (s survey) lookup(name string) (found, error) {
	matches := s.named(name)
	if len(matches) == 1 {
		return matches[0], nil
	}
	if len(matches) > 1 {
		var lines strings.Builder
		for _, v := range matches {
			fmt.Fprintf(&lines, "\n  %s on %s", format.Identity(v.Volume), strings.Join(v.holders(), ","))
		}
		return found{}, fmt.Errorf("%d volumes are named %q: give the ID of one in place of the name%s", len(matches), name, &lines)
	}
	if !s.answered() {
		return found{}, fmt.Errorf("no agent answers:%s", s.problems())
	}
	var names []string
	for _, v := range s.volumes() {
		names = append(names, strconv.Quote(v.Name))
	}
	if len(names) == 0 {
		names = []string{"no volumes"}
	}
	return found{}, fmt.Errorf("there is no volume %q: the agents that answer hold %s%s", name, strings.Join(names, ", "), s.problems()+s.troubles())
}

// holders returns the addresses of the agents that hold a shard.
func (v found) holders() []string {
	var addresses []string
	for i, shard := range v.shards {
		if shard != nil {
			addresses = append(addresses, v.survey[i].address)
		}
	}
	return addresses
}

// assess judges the shards by the manager's rules. They must be in shard order.
func (v found) assess() policy.Assessment {
	record := &policy.Volume{ID: v.ID.String(), K: v.Code.K, R: v.Code.R, MinWriteShards: v.MinWriteShards}
	answers := policy.Survey{}
	for place, a := range v.survey {
		// A place in the list stands for a disk, since it may have no address.
		disk := policy.Place(strconv.Itoa(place))
		record.Shards = append(record.Shards, policy.Shard{Place: disk})
		answers[disk] = &policy.Answer{Address: a.address, Err: a.err, Status: a.status, Shards: map[string]*agent.ShardStatus{record.ID: v.shards[place]}}
	}
	return policy.Assess(record, answers)
}

// writable counts the shards that are in reach, on disks that take writes. With byEngine, an attached engine must
// reach them too.
func (v found) writable(byEngine bool) (shards int) {
	for _, held := range v.assess().Held {
		if held != nil && (held.Attached || !byEngine || !v.attached()) {
			shards++
		}
	}
	return shards
}

func (v found) size() (bytes int64) {
	for _, shard := range v.shards {
		if shard != nil {
			bytes = max(bytes, shard.SizeBytes)
		}
	}
	return bytes
}

// formatVersion is the newest that any shard has. One that is behind may still have an older one.
func (v found) formatVersion() (version int) {
	for _, shard := range v.shards {
		if shard != nil {
			version = max(version, shard.FormatVersion)
		}
	}
	return version
}

func (v found) attached() bool {
	return slices.ContainsFunc(v.shards, func(s *agent.ShardStatus) bool { return s != nil && s.Attached })
}

func (v found) lastEngine() agent.Trace { return agent.LastEngine(v.inShardOrder().shards) }

// engineUnheard reports whether an engine may have the volume although no agent has its stream.
func (v found) engineUnheard() bool { return v.lastEngine().Unheard }

// checkOrder demands that the list has one place for each shard, and each agent in its place.
func (v found) checkOrder() error {
	n := v.Code.K + v.Code.R
	if len(v.shards) != n {
		return fmt.Errorf("volume %q has %d shards (%d+%d), and --agents lists %d: list all, with an empty place for one that is gone, as in A,,C",
			v.Name, n, v.Code.K, v.Code.R, len(v.shards))
	}
	var misplaced strings.Builder
	for place, shard := range v.shards {
		if shard != nil && shard.Shard != place {
			fmt.Fprintf(&misplaced, "\n  %s holds shard %d, and is listed in place %d", v.survey[place].address, shard.Shard, place)
		}
	}
	if misplaced.Len() > 0 {
		return fmt.Errorf("--agents is not in the shard order of volume %q, counting from 0:%s", v.Name, &misplaced)
	}
	return nil
}

// find returns the volume of that name, whose shards are where the list says. It waits
// for k of them, and for the agents of the shards in needed.
func (l *agentList) find(ctx context.Context, name string, needed ...int) (found, error) {
	s := l.survey(ctx, func(s survey) bool {
		return s.readable(name) && !slices.ContainsFunc(needed, func(shard int) bool { return s[shard].pending() })
	})
	if ctx.Err() != nil {
		return found{}, context.Cause(ctx)
	}
	v, err := s.lookup(name)
	if err != nil {
		return found{}, err
	}
	if v.outdated != nil {
		return found{}, fmt.Errorf("volume %q: %w%s", v.Name, v.outdated, s.problems())
	}
	return v, v.checkOrder()
}
