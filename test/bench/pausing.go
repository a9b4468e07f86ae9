package main

import (
	"context"
	"sync"
	"syscall"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/writeset"
	"github.com/codedvolume/codedvolume/test/process/rig"
)

// An agent that pauses is stopped for pauseTime, runs for runTime, and so on.
const (
	pauseTime = 200 * time.Millisecond
	runTime   = 5 * time.Millisecond
)

// benchPausing measures what one slow agent costs in speed, and what it costs in traffic when all are slow.
func benchPausing(b *bench) section {
	size := b.volumeBytes()
	c, e := b.filledVolume(b.ours, fourTwo, size)

	// Reads come first, while the volume is as it was filled and the cleaner sends nothing.
	traffic := table{{"bytes on the network for each byte of", "every agent pausing", "healthy", "ratio"}}
	for _, w := range []workload{randomRead, sequentialRead} {
		traffic.add(b.trafficRow(c, e, w, size)...)
	}
	speed := table{{"work", "one agent pausing", "healthy", "ratio"}}
	for _, w := range []workload{randomRead, sequentialRead, flushedWrite, sequentialWrite} {
		rates := alternate(b.repeats, []bool{true, false}, func(pausing bool, repeat int) float64 {
			var slow []*rig.Process
			if pausing {
				slow = append(slow, c.Agents[repeat%fourTwo.K])
			}
			r, _ := b.fioWhilePausing(c, e, w, size, slow)
			return r.rate
		})
		speed.add(w.title(), samples(rates[0]).String(), samples(rates[1]).String(), samples(rates[0]).ratioTo(rates[1]))
	}

	// Flushes go to a large, empty volume, where they overwrite too little to start the cleaner.
	const emptyBytes = 64 * rig.GiB
	empty := rig.NewCluster(b, b.ours.binary, fourTwo).Create(emptyBytes)
	traffic.add(b.trafficRow(empty, b.attach(empty), flushedWrite, emptyBytes)...)
	return section{markdown: speed.String() + "\n" + traffic.String()}
}

// trafficRow shows whether an engine asks twice for what no agent could give sooner.
func (b *bench) trafficRow(c *rig.Cluster, e rig.Engine, w workload, sizeBytes int64) []string {
	moved := alternate(b.repeats, [][]*rig.Process{c.Agents, nil}, func(slow []*rig.Process, _ int) float64 {
		r, networkBytes := b.fioWhilePausing(c, e, w, sizeBytes, slow)
		return float64(networkBytes) / r.bytes
	})
	return []string{w.name, samples(moved[0]).String(), samples(moved[1]).String(), samples(moved[0]).ratioTo(moved[1])}
}

// fioWhilePausing runs a workload while some agents pause, on a volume that is healthy when it starts.
func (b *bench) fioWhilePausing(c *rig.Cluster, e rig.Engine, w workload, sizeBytes int64, slow []*rig.Process) (r result, networkBytes int64) {
	t := b.ours.target(c, e)
	c.AwaitHealthy()
	t.cool(b)
	b.settle()

	ctx, resume := context.WithCancel(b.ctx)
	var pauser sync.WaitGroup
	defer pauser.Wait()
	defer resume()
	if len(slow) > 0 {
		t.name += ", pausing"
		pauser.Go(func() { keepPausing(ctx, slow) })
	}
	before := c.PayloadBytes()
	r = b.fioAtOnce(t, w, b.timed(w, sizeBytes), false)
	if resume(); w.writes {
		// The last record is sent after its flushes have returned, and belongs to this run.
		time.Sleep(writeset.WritebackDelay + time.Second/2)
	}
	return r, c.PayloadBytes() - before
}

// keepPausing pauses some agents in step until ctx ends, and leaves them running.
func keepPausing(ctx context.Context, agents []*rig.Process) {
	signalAll := func(s syscall.Signal) {
		for _, p := range agents {
			p.Signal(s)
		}
	}
	for ctx.Err() == nil {
		signalAll(syscall.SIGSTOP)
		time.Sleep(pauseTime)
		signalAll(syscall.SIGCONT)
		time.Sleep(runTime)
	}
}
