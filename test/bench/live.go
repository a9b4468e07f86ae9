package main

import (
	"strings"
	"syscall"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
	"github.com/codedvolume/codedvolume/test/process/rig"
)

// reedSolomon is as wide as fourTwo, so that a change between them uses the agents that a sequential write does.
var reedSolomon = msrcode.Params{K: 4, R: 2, Construction: msrcode.ReedSolomon}

// livePod is an engine under its holder, on a volume that has been written from end to end.
type livePod struct {
	*rig.Pod
	target
	next handoff.Volume
}

func (b *bench) startLivePod(fill workload) livePod {
	c := rig.NewCluster(b, b.ours.binary, reedSolomon).Create(b.volumeBytes())
	p := c.NewPod()
	next := p.CreateLaterLog(fourTwo)
	t := b.ours.target(c, p.Start().Engine)
	b.Cleanup(p.Engine.Kill)
	b.fio(t, fill, whole(b.volumeBytes()))
	return livePod{p, t, next}
}

// changeCode returns once the new log serves.
func (b *bench) changeCode(p livePod) {
	p.Orders.Change = &handoff.Change{To: p.next}
	p.SendOrders()
	for deadline := time.Now().Add(20 * time.Minute); !strings.Contains(p.Engine.Stderr(), "step=switched"); time.Sleep(20 * time.Millisecond) {
		if rig.Must(b, b.ctx.Err()); time.Now().After(deadline) {
			b.Fatalf("the change of code did not end:\n%s", p.Engine.Stderr())
		}
	}
}

// longestDuring returns the longest that a request took, in milliseconds, of clients that run from before something
// happens until after.
func (b *bench) longestDuring(p livePod, clients []workload, happen func()) (millis float64) {
	const margin = 2 * time.Second
	p.cool(b)
	b.settle()
	var started []*rig.Process
	t := p.target
	t.start = func(args ...string) *rig.Process {
		started = append(started, p.start(args...))
		return started[len(started)-1]
	}
	var results []func() result
	for _, w := range clients {
		results = append(results, b.startFio(t, w, append(whole(b.volumeBytes()), "--time_based", "--norandommap", "--runtime=1h"), true))
	}
	time.Sleep(margin)
	happen()
	time.Sleep(margin)
	for _, fio := range started {
		fio.Signal(syscall.SIGINT)
	}
	for _, wait := range results {
		millis = max(millis, wait().longestMillis)
	}
	return millis
}

// benchLive measures what a crash of the engine and a change of code cost a volume that is in use.
func benchLive(b *bench) section {
	loads := []struct {
		title   string
		clients []workload
	}{
		{"one client that writes and flushes, and one that reads", []workload{flushedWrite, singleRead}},
		{randomWrite.name, []workload{randomWrite}},
	}
	pauses := table{{"under", "longest request, ms", "through a crash", "through a change of code", "that change, s"}}
	var holderMiB, engineMiB float64
	for _, load := range loads {
		var calm, crash, change, seconds samples
		for range b.repeats {
			b.scope(func() {
				p := b.startLivePod(randomWrite)
				calm = append(calm, b.longestDuring(p, load.clients, func() {}))
				crash = append(crash, b.longestDuring(p, load.clients, func() {
					p.Engine.KillChild()
					p.Engine.AwaitLog("msg=serving", 2)
				}))
				change = append(change, b.longestDuring(p, load.clients, func() {
					started := time.Now()
					b.changeCode(p)
					seconds = append(seconds, time.Since(started).Seconds())
				}))
				holderMiB = max(holderMiB, float64(p.Holder.MemoryBytes())/rig.MiB)
				engineMiB = max(engineMiB, float64(p.Engine.Server().PeakMemoryBytes())/rig.MiB)
			})
		}
		pauses.add(load.title, calm.String(), crash.String(), change.String(), seconds.String())
	}
	memory := table{{"memory", "MiB"}}
	memory.add("the holder, beside its region", figure(holderMiB))
	memory.add("the engine, at its peak during a change", figure(engineMiB))
	return section{markdown: strings.Join([]string{pauses.String(), b.changeSpeeds().String(), memory.String()}, "\n")}
}

// changeSpeeds compares the change of an idle volume with a sequential write to a new volume of the new code.
func (b *bench) changeSpeeds() table {
	fills := []workload{sequentialWrite, randomWrite}
	var written samples
	changed := make([]samples, len(fills))
	for range b.repeats {
		b.scope(func() {
			c := rig.NewCluster(b, b.ours.binary, fourTwo).Create(b.volumeBytes())
			written = append(written, b.fio(b.ours.target(c, b.attach(c)), sequentialWrite, whole(b.volumeBytes())).rate)
		})
		for i, fill := range fills {
			b.scope(func() {
				p := b.startLivePod(fill)
				p.cool(b)
				b.settle()
				started := time.Now()
				b.changeCode(p)
				changed[i] = append(changed[i], float64(b.volumeBytes())/rig.MiB/time.Since(started).Seconds())
			})
		}
	}
	out := table{{"an idle volume, written", "changes its code at, MiB/s", "a sequential write", "ratio"}}
	for i, how := range []string{"in sequence", "at random"} {
		out.add(how, changed[i].String(), written.String(), changed[i].ratioTo(written))
	}
	return out
}
