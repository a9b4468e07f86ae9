package main

import (
	"fmt"
	"slices"

	"github.com/codedvolume/codedvolume/test/process/rig"
)

// benchLimits compares what fio reports with a volume's limits.
func benchLimits(b *bench) section {
	const size = 256 * rig.MiB
	c := rig.NewCluster(b, b.ours.binary, fourTwo).Create(size)
	e := c.Attach()
	b.fio(b.ours.target(c, e), sequentialWrite, whole(size))
	e.Stop()

	var (
		mixed   = workload{"4 KiB random reads and writes, depth 32", []string{"--rw=randrw", "--bs=4k", "--iodepth=32"}, false, true}
		merged  = workload{"4 KiB sequential write, 32 at once", []string{"--rw=write", "--bs=4k", "--iodepth=32", "--iodepth_batch=32", "--iodepth_batch_complete=32"}, false, true}
		single  = workload{"1 MiB sequential read, depth 1", []string{"--rw=read", "--bs=1M", "--iodepth=1"}, true, false}
		counted = func(w workload) workload { w.stream = false; return w }
		timed   = func(w workload) workload { w.stream = true; return w }
	)
	out := table{{"limit", "work", "fio reports", "of the limit"}}
	for _, limit := range []struct {
		flag  string
		rate  float64 // in the unit of its workloads
		works []workload
	}{
		{"--iops=2000", 2000, []workload{singleRead, randomRead, randomWrite, mixed, merged}},
		{"--iops=50", 50, []workload{flushedWrite, counted(single), counted(sequentialWrite)}},
		{"--bytes-per-second=100Mi", 100, []workload{single, sequentialRead, sequentialWrite}},
		{"--bytes-per-second=2Mi", 2, []workload{timed(mixed), sequentialWrite}},
	} {
		e := c.Attach(limit.flag)
		for _, w := range limit.works {
			var rates samples
			for range b.repeats {
				rates = append(rates, b.fio(b.ours.target(c, e), w, slices.Concat(whole(size), []string{"--time_based", "--runtime=" + pick(b, "10", "3")})).rate)
			}
			out.add(fmt.Sprintf("`%s`", limit.flag), w.title(), rates.String(), figure(rates.median()/limit.rate))
		}
		e.Stop()
	}
	return section{markdown: out.String()}
}
