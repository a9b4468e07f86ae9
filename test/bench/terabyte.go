package main

import (
	"fmt"
	"syscall"

	"github.com/codedvolume/codedvolume/test/process/rig"
)

// benchTerabyte has real agents and a real engine serve a map of 1 TiB, whose blocks are not stored.
func benchTerabyte(b *bench) section {
	sizeBytes := pick[int64](b, 1<<40, 64*rig.GiB)
	c := rig.NewCluster(b, b.ours.binary, fourTwo).Create(sizeBytes)
	// The first attach raises the format version.
	c.Attach().Stop()
	c.KillAgents(c.Shards()...)
	b.writeUnstored(c)
	syscall.Sync()
	c.StartAgents()

	var f footprint
	var later attaches
	e := b.timeAttach(c, &f.clean)
	write := func(bytes int64) result {
		// Nothing may read the volume, since its blocks are not there.
		r := b.fio(b.ours.target(c, e), randomWrite, append(whole(sizeBytes), "--norandommap", fmt.Sprintf("--io_size=%d", bytes)))
		f.engineMiB = max(f.engineMiB, float64(e.Server().PeakMemoryBytes())/rig.MiB)
		return r
	}
	// These writes leave the next checkpoint all but due, which is when an attach has the most to replay.
	for range b.repeats {
		write(int64(192 * rig.MiB / b.repeats))
		e.Kill()
		e = b.timeAttach(c, &f.crashed)
		e.Stop()
		e = b.timeAttach(c, &f.clean)
	}
	// These take it through merges and checkpoints.
	steady := write(pick[int64](b, 4*rig.GiB, 256*rig.MiB))
	e.Kill()
	b.timeAttach(c, &later)
	for _, p := range c.Agents {
		f.agentMiB = max(f.agentMiB, float64(p.PeakMemoryBytes())/rig.MiB)
	}

	out := table{{binarySize(sizeBytes) + " written at random, whose blocks are not stored", "", "MiB fetched"}}
	out.add("engine, MiB", figure(f.engineMiB), "")
	out.add("largest agent, MiB", figure(f.agentMiB), "")
	out.add("attach, s", f.clean.seconds.String(), figure(f.clean.fetchedMiB.median()))
	out.add("attach after a crash just before a checkpoint, s", f.crashed.seconds.String(), figure(f.crashed.fetchedMiB.median()))
	out.add("attach after a crash at the end of the writes below, s", figure(later.seconds.median()), figure(later.fetchedMiB.median()))
	out.add(randomWrite.title(), figure(steady.rate), "")
	return section{markdown: out.String()}
}
