package main

import (
	"strconv"
	"syscall"

	"github.com/codedvolume/codedvolume/test/process/rig"
)

// benchDegraded compares reads with a data shard missing, and being rebuilt, to healthy ones.
func benchDegraded(b *bench) section {
	const lost = 1
	size := b.volumeBytes()
	c, e := b.filledVolume(b.ours, fourTwo, size)
	t := b.ours.target(c, e)
	reads := []workload{sequentialRead, randomRead}

	var healthy, missing [2]samples
	var healthyBriefly, repairing samples
	for range b.repeats {
		for i, w := range reads {
			healthy[i] = append(healthy[i], b.fio(t, w, b.timed(w, size)).rate)
		}
		c.KillAgents(lost)
		for i, w := range reads {
			missing[i] = append(missing[i], b.fio(t, w, b.timed(w, size)).rate)
		}

		// The reads last for as long as the repair, and then as long again on the healthy volume.
		c.Wipe(lost)
		t.cool(b)
		b.settle()
		repair := c.Command("repair", "--shard", strconv.Itoa(lost), rig.VolumeName)
		during := b.fioUntil(t, randomRead, size, repair)
		repair.Succeed()
		c.AwaitHealthy()
		after := b.fio(t, randomRead, append(whole(size), "--time_based", "--runtime="+strconv.Itoa(during.millis)+"ms"))
		repairing, healthyBriefly = append(repairing, during.rate), append(healthyBriefly, after.rate)
	}

	out := table{{"work", "while", "then", "healthy", "ratio"}}
	row := func(w workload, while string, then, healthy samples) {
		out.add(w.title(), while, then.String(), healthy.String(), then.ratioTo(healthy))
	}
	for i, w := range reads {
		row(w, "a data shard is missing", missing[i], healthy[i])
	}
	row(randomRead, "it is rebuilt at the default limit", repairing, healthyBriefly)
	return section{markdown: out.String()}
}

// fioUntil runs a workload for as long as another process lasts.
func (b *bench) fioUntil(t target, w workload, sizeBytes int64, other *rig.Process) result {
	start := t.start
	t.start = func(args ...string) *rig.Process {
		p := start(args...)
		other.Wait()
		p.Signal(syscall.SIGINT)
		return p
	}
	return b.fioAtOnce(t, w, append(whole(sizeBytes), "--time_based", "--runtime=1h"), true)
}
