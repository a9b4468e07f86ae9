package main

import (
	"slices"
	"syscall"
	"time"

	"github.com/codedvolume/codedvolume/test/process/rig"
)

// failure is something that befalls an agent.
type failure struct {
	title  string
	strike func(agent *rig.Process)
}

// failures begins with the run that the others are compared with.
var failures = []failure{
	{"healthy", func(*rig.Process) {}},
	{"frozen", func(p *rig.Process) { p.Signal(syscall.SIGSTOP) }},
	{"killed", (*rig.Process).Kill},
}

// stall is the longest that one flush and one read took in a run.
type stall struct{ flushMillis, readMillis float64 }

// benchFailure measures how long I/O stands still when a data shard's agent fails.
func benchFailure(b *bench) section {
	size := b.volumeBytes()
	c, e := b.filledVolume(b.ours, fourTwo, size)
	runs := alternate(b.repeats, failures, func(f failure, repeat int) stall { return b.stallAfter(f, c, e, repeat%fourTwo.K, size) })

	worst := func(stalls []stall) (longest stall) {
		for _, s := range stalls {
			longest = stall{max(longest.flushMillis, s.flushMillis), max(longest.readMillis, s.readMillis)}
		}
		return longest
	}
	out, healthy := table{{"one agent is", "longest flush of all runs, ms", "ratio to healthy", "longest read, ms", "ratio to healthy"}}, worst(runs[0])
	for i, f := range failures {
		s := worst(runs[i])
		out.add(f.title, figure(s.flushMillis), figure(s.flushMillis/healthy.flushMillis), figure(s.readMillis), figure(s.readMillis/healthy.readMillis))
	}
	return section{markdown: out.String()}
}

// stallAfter fails an agent under a flushing writer and a reader. The agent returns only once both have
// ended, so the engine has to go on without it. The volume is healthy again afterwards.
func (b *bench) stallAfter(f failure, c *rig.Cluster, e rig.Engine, shard int, sizeBytes int64) stall {
	const leadTime = 2 * time.Second
	t, agent := b.ours.target(c, e), c.Agents[shard]
	t.name, t.servers = t.name+", "+f.title, nil
	t.cool(b)
	b.settle()

	// A frozen agent would not stop at the clean-up.
	defer agent.Signal(syscall.SIGCONT)
	extent := slices.Concat(whole(sizeBytes), []string{"--time_based", "--norandommap", "--runtime=" + pick(b, "20", "4")})
	writer, reader := b.startFio(t, flushedWrite, extent, false), b.startFio(t, singleRead, extent, false)
	time.Sleep(leadTime)
	f.strike(agent)
	s := stall{writer().longestMillis, reader().longestMillis}

	agent.Signal(syscall.SIGCONT)
	c.StartAgents()
	c.AwaitHealthy()
	return s
}
