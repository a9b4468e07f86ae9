package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/test/process/rig"
)

// awaitRest waits until cleaning has stopped: the agents' disks have not changed for a while.
func (b *bench) awaitRest(c *rig.Cluster) {
	var (
		last    int64
		changed time.Time
	)
	rig.Await(b, 20*time.Minute, "cleaning to end", func() bool {
		if now := rig.AllocatedBytes(b, c.Dirs...); now != last {
			last, changed = now, time.Now()
		}
		return time.Since(changed) > pick(b, 30*time.Second, 5*time.Second)
	})
}

// benchSpace measures what volumes take on disk, and what they cost while idle.
func benchSpace(b *bench) section {
	space := table{{"4+2 volume", "disk bytes a byte of data, at once", "at rest"}}
	idle := table{{"idle", "% of a core"}}
	large, small := pick[int64](b, rig.GiB, 128*rig.MiB), pick[int64](b, 256*rig.MiB, 16*rig.MiB)
	for i, history := range []struct {
		name  string
		size  int64
		first workload
		then  []string // random overwrites, if any
	}{
		{"written once in sequence", large, sequentialWrite, nil},
		{"then overwritten at random three times", large, sequentialWrite, []string{"--norandommap", fmt.Sprintf("--io_size=%d", 3*large)}},
		{"written once by 4 KiB writes, each flushed", small, flushedWrite, nil},
	} {
		b.scope(func() {
			c := rig.NewCluster(b, b.ours.binary, fourTwo).Create(history.size)
			e := c.Attach()
			b.fio(b.ours.target(c, e), history.first, whole(history.size))
			if history.then != nil {
				b.fio(b.ours.target(c, e), randomWrite, append(whole(history.size), history.then...))
			}
			held := func() string {
				return fmt.Sprintf("%.3f", float64(rig.AllocatedBytes(b, c.Dirs...))/float64(history.size))
			}
			atOnce := held()
			b.awaitRest(c)
			space.add(fmt.Sprintf("%d MiB, %s", history.size/rig.MiB, history.name), atOnce, held())
			if i == 1 {
				processes := []rig.Measured{e.Server()}
				for _, agent := range c.Agents {
					processes = append(processes, agent.Measured)
				}
				shares := b.idleShares(processes)
				idle.add("the engine", figure(shares[0]))
				idle.add("the busiest agent", figure(slices.Max(shares[1:])))
			}
		})
	}
	return section{markdown: space.String() + "\n" + idle.String()}
}

func (b *bench) idleShares(processes []rig.Measured) []float64 {
	period := pick(b, 30*time.Second, 5*time.Second)
	percent := make([]float64, len(processes))
	for i, p := range processes {
		percent[i] = -p.CPU().Seconds()
	}
	time.Sleep(period)
	for i, p := range processes {
		percent[i] = 100 * (percent[i] + p.CPU().Seconds()) / period.Seconds()
	}
	return percent
}
