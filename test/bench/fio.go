package main

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/codedvolume/codedvolume/test/process/rig"
)

// workload is a kind of I/O.
type workload struct {
	name   string
	args   []string
	stream bool // it is measured in MiB/s, not IOPS
	writes bool
}

var (
	sequentialWrite = workload{"1 MiB sequential write, depth 8", []string{"--rw=write", "--bs=1M", "--iodepth=8"}, true, true}
	sequentialRead  = workload{"1 MiB sequential read, depth 8", []string{"--rw=read", "--bs=1M", "--iodepth=8"}, true, false}
	randomRead      = workload{"4 KiB random read, depth 32", []string{"--rw=randread", "--bs=4k", "--iodepth=32"}, false, false}
	singleRead      = workload{"4 KiB random read, depth 1", []string{"--rw=randread", "--bs=4k", "--iodepth=1"}, false, false}
	randomWrite     = workload{"4 KiB random write, depth 32", []string{"--rw=randwrite", "--bs=4k", "--iodepth=32"}, false, true}
	flushedWrite    = workload{"4 KiB write and flush, depth 1", []string{"--rw=randwrite", "--bs=4k", "--iodepth=1", "--fsync=1"}, false, true}
)

func (w workload) title() string {
	if w.stream {
		return w.name + ", MiB/s"
	}
	return w.name + ", IOPS"
}

// target is something that fio can drive.
type target struct {
	name  string
	args  []string
	start func(args ...string) *rig.Process
	// cool empties the caches under it.
	cool func(*bench)
	// servers are the processes that write its data to disk. If there are none, fio does.
	servers []*rig.Process
}

func fileTarget(b *bench, name, path string) target {
	return target{
		name:  name,
		args:  []string{"--ioengine=libaio", "--direct=1", "--filename=" + path},
		start: func(args ...string) *rig.Process { return rig.Start(b, nil, args...) },
		cool:  func(*bench) {},
	}
}

func (of build) target(c *rig.Cluster, e rig.Engine) target {
	return target{
		name:    of.title,
		args:    []string{"--ioengine=libaio", "--direct=1", "--filename=" + e.Device},
		start:   c.Start,
		cool:    func(b *bench) { rig.DropCache(b, c.Dirs...) },
		servers: slices.Clone(c.Agents),
	}
}

// whole covers the first sizeBytes once.
func whole(sizeBytes int64) []string { return []string{fmt.Sprintf("--size=%d", sizeBytes)} }

// timed returns how long a measurement runs. Writes go round and round, so that cleaning has
// work. Reads stop after one pass, since a second would find the caches warm.
func (b *bench) timed(w workload, sizeBytes int64) []string {
	if w.writes {
		return append(whole(sizeBytes), "--time_based", "--norandommap", "--runtime="+pick(b, "20", "3"))
	}
	return append(whole(sizeBytes), "--runtime="+pick(b, "8", "3"))
}

// result is one run of fio.
type result struct {
	rate          float64 // in the workload's unit
	bytes         float64
	millis        int
	longestMillis float64 // of one read, write or flush
	p99Millis     float64
	cpuPerGiB     float64 // seconds, of the whole machine
	amplification float64 // bytes that the servers wrote to disk for each that fio wrote
}

type fioLatency struct {
	Max        float64
	Percentile map[string]float64
}

type fioDirection struct {
	Bytes   float64    `json:"io_bytes"`
	IOs     float64    `json:"total_ios"`
	Latency fioLatency `json:"clat_ns"`
}

type fioJob struct {
	Error       int
	Read, Write fioDirection
	Millis      float64 `json:"job_runtime"` // unlike a direction's own time, it covers the last flush
	Sync        struct {
		IOs     float64    `json:"total_ios"`
		Latency fioLatency `json:"lat_ns"`
	}
}

// fio runs a workload from cold caches. A write workload ends with a flush, which is timed.
func (b *bench) fio(t target, w workload, extent []string) result {
	t.cool(b)
	b.settle()
	return b.fioAtOnce(t, w, extent, false)
}

func (b *bench) fioAtOnce(t target, w workload, extent []string, interrupted bool) result {
	return b.startFio(t, w, extent, interrupted)()
}

// startFio starts a workload, and returns a function that waits for its result.
func (b *bench) startFio(t target, w workload, extent []string, interrupted bool) (wait func() result) {
	written := func() (bytes int64) {
		for _, p := range t.servers {
			if !p.Exited() {
				bytes += p.DiskWriteBytes()
			}
		}
		return bytes
	}
	// With randrepeat on, fio 3.33 visits the same blocks in every run, whatever its seed.
	args := slices.Concat([]string{"fio", "--name=bench", "--thread", "--output-format=json", "--randrepeat=0"}, t.args, w.args, extent)
	if w.writes {
		args = append(args, "--end_fsync=1")
	}
	writtenBefore := written()
	_, cpuBefore := machineCPU()
	fio := t.start(args...)
	return func() result {
		if fio.Wait(); !interrupted {
			fio.Succeed()
		}
		_, cpuAfter := machineCPU()
		r := b.parseFio(w, fio.Stdout())
		r.cpuPerGiB = (cpuAfter - cpuBefore).Seconds() / (r.bytes / rig.GiB)
		r.amplification = float64(written()-writtenBefore) / r.bytes
		b.Logf("%s: %s: %s", t.name, w.title(), figure(r.rate))
		return r
	}
}

// parseFio returns the part of a result that fio itself measures.
func (b *bench) parseFio(w workload, out string) result {
	var report struct{ Jobs []fioJob }
	if err := json.Unmarshal([]byte(out[max(0, strings.IndexByte(out, '{')):]), &report); err != nil || len(report.Jobs) != 1 || report.Jobs[0].Error != 0 {
		b.Fatalf("fio printed %q: %v", out, err)
	}
	job := report.Jobs[0]
	done := job.Read
	if w.writes {
		done = job.Write
		done.IOs, done.Bytes = done.IOs+job.Read.IOs, done.Bytes+job.Read.Bytes // of a mix
	}
	const p99 = "99.000000"
	seconds := job.Millis / 1000
	r := result{
		rate:          done.IOs / seconds,
		millis:        int(job.Millis),
		p99Millis:     done.Latency.Percentile[p99] / float64(time.Millisecond),
		bytes:         done.Bytes,
		longestMillis: max(done.Latency.Max, job.Sync.Latency.Max) / float64(time.Millisecond),
	}
	if w.stream {
		r.rate = done.Bytes / rig.MiB / seconds
	}
	if slices.Contains(w.args, "--fsync=1") {
		if job.Sync.IOs < done.IOs-1 {
			b.Fatalf("fio flushed %.0f times in %.0f writes", job.Sync.IOs, done.IOs)
		}
		r.p99Millis += job.Sync.Latency.Percentile[p99] / float64(time.Millisecond)
	}
	return r
}
