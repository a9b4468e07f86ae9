package main

import (
	"context"
	"crypto/rand"
	"log/slog"
	"math"
	"path/filepath"
	"slices"

	"github.com/codedvolume/codedvolume/internal/engine/blockdev"
	"github.com/codedvolume/codedvolume/test/process/rig"
)

// memory is the quickest backend that a device can have.
type memory []byte

func (m memory) Size() int64                 { return int64(len(m)) }
func (m memory) Flush(context.Context) error { return nil }

func (m memory) ReadAt(_ context.Context, p []byte, off int64) error {
	copy(p, m[off:])
	return nil
}

func (m memory) WriteAt(_ context.Context, p []byte, off int64) error {
	copy(m[off:], p)
	return nil
}

func (m memory) Discard(_ context.Context, off, length int64) error {
	clear(m[off:][:length])
	return nil
}

// ceilingTarget is the front end alone: loop over FUSE over memory.
func (b *bench) ceilingTarget(sizeBytes int64) target {
	device, err := blockdev.Open(make(memory, sizeBytes), blockdev.Config{Tag: "bench-" + rand.Text(), Logger: slog.New(slog.DiscardHandler)})
	rig.Must(b, err)
	b.Cleanup(func() { rig.Must(b, device.Close(context.WithoutCancel(b.ctx))) })
	return fileTarget(b, "the front end alone", device.Path())
}

// results are the repeats of one workload on one target.
type results []result

func (rs results) of(field func(result) float64) samples {
	var s samples
	for _, r := range rs {
		s = append(s, field(r))
	}
	return s
}

func (rs results) rate() samples { return rs.of(func(r result) float64 { return r.rate }) }

// deviceGoals are the least ratios to Ceph's best among some pools. Reads come first, while
// every target is as it was filled.
var deviceGoals = []struct {
	workload
	pools []cephPool
	least float64
}{
	{sequentialRead, []cephPool{cephReedSolomon, cephClay}, 2},
	{randomRead, []cephPool{cephReplicas}, 2},
	{sequentialWrite, []cephPool{cephReplicas}, 2.5},
	{randomWrite, []cephPool{cephReplicas}, 15},
	{flushedWrite, []cephPool{cephReplicas}, 3},
}

func benchDevice(b *bench) section {
	size := b.volumeBytes()
	ours := volumeTarget(b.filledVolume(fourTwo, size))
	stores := []target{ours}
	if !b.noCeph {
		c := b.startCeph()
		for _, pool := range []cephPool{cephReplicas, cephReedSolomon, cephClay} {
			stores = append(stores, c.filledImage(pool, size))
		}
	}
	local, ceiling := fileTarget(b, "a local file", filepath.Join(b.TempDir(), "file")), b.ceilingTarget(size)
	b.fio(local, sequentialWrite, whole(size))
	b.fio(ceiling, sequentialWrite, whole(size))
	targets := append(slices.Clone(stores), local, ceiling)

	rates := table{{"work"}}
	for _, t := range targets {
		rates[0] = append(rates[0], t.name)
	}
	ratios := table{{"work", "against", "ratio", "goal", "of a local file", "of the front end alone"}}
	costs := table{{"work", "on", "p99, ms", "CPU, s a GiB", "disk bytes a byte written"}}
	var panels []panel
	for _, goal := range deviceGoals {
		measured := map[string]results{}
		for range b.repeats {
			for _, t := range targets {
				measured[t.name] = append(measured[t.name], b.fio(t, goal.workload, b.timed(goal.workload, size)))
			}
		}
		median := func(name string) float64 { return measured[name].rate().median() }

		row := []string{goal.title()}
		for _, t := range targets {
			row = append(row, measured[t.name].rate().String())
		}
		rates.add(row...)

		peer := goal.pools[0].title
		for _, pool := range goal.pools {
			if median(pool.title) > median(peer) {
				peer = pool.title
			}
		}
		rate := median(ours.name)
		ratios.add(goal.name, peer, figure(rate/median(peer)), atLeast(rate/median(peer), goal.least),
			figure(rate/median(local.name)), figure(rate/median(ceiling.name)))

		for _, name := range []string{ours.name, peer} {
			if rs := measured[name]; rs != nil {
				costs.add(costRow(goal.workload, name, rs)...)
			}
		}
		p := panel{title: goal.title()}
		for _, t := range stores {
			p.labels, p.values = append(p.labels, t.name), append(p.values, median(t.name))
		}
		panels = append(panels, p)
	}
	return section{rates.String() + "\n" + ratios.String() + "\n" + costs.String(), chart(panels)}
}

func costRow(w workload, name string, rs results) []string {
	amplification := math.NaN()
	if w.writes {
		amplification = rs.of(func(r result) float64 { return r.amplification }).median()
	}
	return []string{
		w.name, name,
		figure(rs.of(func(r result) float64 { return r.p99Millis }).median()),
		figure(rs.of(func(r result) float64 { return r.cpuPerGiB }).median()),
		figure(amplification),
	}
}
