package main

import (
	"fmt"
	"time"

	"github.com/codedvolume/codedvolume/test/process/rig"
)

// footprint is what one volume costs to serve and to attach.
type footprint struct {
	engineMiB, agentMiB float64 // peak resident memory
	// Attaching from cold caches, after a clean stop and after kill -9 under writes.
	clean, crashed attaches
}

type attaches struct{ seconds, fetchedMiB samples }

func (b *bench) timeAttach(c *rig.Cluster, into *attaches) rig.Engine {
	rig.DropCache(b, c.Dirs...)
	before, started := c.PayloadBytes(), time.Now()
	e := c.Attach()
	into.seconds = append(into.seconds, time.Since(started).Seconds())
	into.fetchedMiB = append(into.fetchedMiB, float64(c.PayloadBytes()-before)/rig.MiB)
	return e
}

// measureFootprint writes the first dataBytes of a new volume once. Last, it calls then with the volume detached.
func (b *bench) measureFootprint(sizeBytes, dataBytes int64, w workload, then func(*rig.Cluster)) (f footprint) {
	b.scope(func() {
		c := rig.NewCluster(b, b.ours.binary, fourTwo).Create(sizeBytes)
		e := c.Attach()
		notePeak := func() { f.engineMiB = max(f.engineMiB, float64(e.Server().PeakMemoryBytes())/rig.MiB) }
		b.fio(b.ours.target(c, e), w, whole(dataBytes))
		for range b.repeats {
			notePeak()
			e.Stop()
			e = b.timeAttach(c, &f.clean)
			// More of the same, so that the crash finds a log that is longer than its checkpoint.
			b.fio(b.ours.target(c, e), w, append(whole(dataBytes), fmt.Sprintf("--io_size=%d", min(dataBytes, rig.GiB))))
			notePeak()
			e.Kill()
			e = b.timeAttach(c, &f.crashed)
		}
		notePeak()
		for _, p := range c.Agents {
			f.agentMiB = max(f.agentMiB, float64(p.PeakMemoryBytes())/rig.MiB)
		}
		e.Stop()
		then(c)
	})
	return f
}

// measureCache compares a cache that holds the whole map with one that holds little of it.
func (b *bench) measureCache(c *rig.Cluster, sizeBytes int64) table {
	const small = "1Mi"
	out := table{{binarySize(sizeBytes) + " written at random", "the map fits its cache", "`--map-cache " + small + "`", "ratio"}}
	workloads := []workload{randomRead, singleRead, randomWrite}
	var rates [2][]float64
	for i, flags := range [][]string{nil, {"--map-cache", small}} {
		e := c.Attach(flags...)
		// The engine first warms its cache, or merges the changes whose pages do not fit there.
		b.fio(b.ours.target(c, e), randomRead, b.timed(randomRead, sizeBytes))
		for _, w := range workloads {
			rates[i] = append(rates[i], b.fio(b.ours.target(c, e), w, b.timed(w, sizeBytes)).rate)
		}
		e.Stop()
	}
	for i, w := range workloads {
		out.add(w.title(), figure(rates[0][i]), figure(rates[1][i]), figure(rates[1][i]/rates[0][i]))
	}
	return out
}

func benchScale(b *bench) section {
	small, large := pick[int64](b, 2*rig.GiB, 64*rig.MiB), pick[int64](b, 20*rig.GiB, 640*rig.MiB)
	out := table{{
		"volume", "written", "engine, MiB", "largest agent, MiB",
		"attach, s", "MiB fetched", "attach after a crash, s", "MiB fetched",
	}}
	var cache table
	measure := func(sizeBytes, dataBytes int64, w workload, how string) footprint {
		f := b.measureFootprint(sizeBytes, dataBytes, w, func(c *rig.Cluster) {
			if dataBytes == large && w.name == randomWrite.name {
				cache = b.measureCache(c, sizeBytes)
			}
		})
		out.add(binarySize(sizeBytes), binarySize(dataBytes)+" "+how,
			figure(f.engineMiB), figure(f.agentMiB),
			f.clean.seconds.String(), figure(f.clean.fetchedMiB.median()), f.crashed.seconds.String(), figure(f.crashed.fetchedMiB.median()))
		return f
	}
	growth := table{{"growth", "ratio"}}
	compare := func(what string, to, from float64) { growth.add(what, figure(to/from)) }

	for _, kind := range []struct {
		workload
		how string
	}{{sequentialWrite, "in sequence"}, {randomWrite, "at random"}} {
		from, to := measure(small, small, kind.workload, kind.how), measure(large, large, kind.workload, kind.how)
		when := fmt.Sprintf(", for %d times the data, written %s", large/small, kind.how)
		compare("engine memory"+when, to.engineMiB, from.engineMiB)
		compare("attach time"+when, to.clean.seconds.median(), from.clean.seconds.median())
		compare("attach time after a crash"+when, to.crashed.seconds.median(), from.crashed.seconds.median())
	}
	const little, largest = 16 * rig.MiB, 16 << 40
	from, to := measure(rig.GiB, little, sequentialWrite, "in sequence"), measure(largest, little, sequentialWrite, "in sequence")
	compare("attach time when nearly empty, from 1 GiB to "+binarySize(largest), to.clean.seconds.median(), from.clean.seconds.median())
	return section{markdown: out.String() + "\n" + growth.String() + "\n" + cache.String()}
}

func binarySize(bytes int64) string {
	switch {
	case bytes >= 1<<40:
		return fmt.Sprintf("%d TiB", bytes>>40)
	case bytes >= rig.GiB:
		return fmt.Sprintf("%d GiB", bytes/rig.GiB)
	}
	return fmt.Sprintf("%d MiB", bytes/rig.MiB)
}
