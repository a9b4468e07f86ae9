package main

import (
	"cmp"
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

func (m memory) SendReads() {}

func (m memory) BeginRead(ctx context.Context, p []byte, off int64, done func(error)) {
	done(m.ReadAt(ctx, p, off))
}

func (m memory) BeginWrite(ctx context.Context, p []byte, off int64, done func(error)) {
	done(m.WriteAt(ctx, p, off))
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

// deviceWork pairs each workload with the Ceph pools whose best it is compared with. Reads come
// first, while every target is as it was filled.
var deviceWork = []struct {
	workload
	pools []cephPool
}{
	{sequentialRead, []cephPool{cephReedSolomon, cephClay}},
	{randomRead, []cephPool{cephReplicas}},
	{singleRead, []cephPool{cephReplicas}},
	{sequentialWrite, []cephPool{cephReplicas}},
	{randomWrite, []cephPool{cephReplicas}},
	{flushedWrite, []cephPool{cephReplicas}},
}

// deviceTargets fills the storage systems, ours first, and the local targets that bound them.
func (b *bench) deviceTargets(sizeBytes int64) (stores, bounds []target) {
	for _, of := range b.builds() {
		stores = append(stores, of.target(b.filledVolume(of, fourTwo, sizeBytes)))
	}
	if b.peers.has(peerCeph) {
		c := b.startCeph()
		for _, pool := range []cephPool{cephReplicas, cephReedSolomon, cephClay} {
			stores = append(stores, c.filledImage(pool, sizeBytes))
		}
	}
	if b.peers.has(peerLocal) {
		bounds = []target{fileTarget(b, "a local file", filepath.Join(b.TempDir(), "file")), b.ceilingTarget(sizeBytes)}
		for _, t := range bounds {
			b.fio(t, sequentialWrite, whole(sizeBytes))
		}
	}
	return stores, bounds
}

func benchDevice(b *bench) section {
	size := b.volumeBytes()
	stores, bounds := b.deviceTargets(size)
	targets := slices.Concat(stores, bounds)

	var (
		rates, ratios table
		panels        []panel
	)
	costs := table{{"work", "on", "p99, ms", "CPU, s a GiB", "disk bytes a byte written"}}
	for _, work := range deviceWork {
		measured := map[string]results{}
		rateRow := []cell{{"work", work.title()}}
		for i, runs := range alternate(b.repeats, targets, func(t target, _ int) result { return b.fio(t, work.workload, b.timed(work.workload, size)) }) {
			measured[targets[i].name] = runs
			rateRow = append(rateRow, cell{targets[i].name, results(runs).rate().String()})
		}
		rates.addCells(rateRow)
		median := func(name string) float64 { return measured[name].rate().median() }
		ratioTo := func(name string) string { return figure(median(b.ours.title) / median(name)) }

		ratioRow, costed := []cell{{"work", work.name}}, []string{b.ours.title}
		if b.peers.has(peerRelease) {
			ratioRow, costed = append(ratioRow, cell{"ratio to " + b.released.title, ratioTo(b.released.title)}), append(costed, b.released.title)
		}
		if b.peers.has(peerCeph) {
			best := slices.MaxFunc(work.pools, func(p, q cephPool) int { return cmp.Compare(median(p.title), median(q.title)) }).title
			ratioRow, costed = append(ratioRow, cell{"against", best}, cell{"ratio", ratioTo(best)}), append(costed, best)
		}
		for _, t := range bounds {
			ratioRow = append(ratioRow, cell{"of " + t.name, ratioTo(t.name)})
		}
		ratios.addCells(ratioRow)
		for _, name := range costed {
			costs.add(costRow(work.workload, name, measured[name])...)
		}

		p := panel{title: work.title()}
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
