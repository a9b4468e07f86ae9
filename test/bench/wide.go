package main

import (
	"github.com/codedvolume/codedvolume/pkg/msrcode"
	"github.com/codedvolume/codedvolume/test/process/rig"
)

var twelveThree = msrcode.Params{K: 12, R: 3, Construction: msrcode.Long}

// benchWide measures what small flushes cost on a wide code, when they are written and when they are decoded.
func benchWide(b *bench) section {
	wide := build{"CodedVolume Long 12+3", b.ours.binary}
	out := table{{"work", "Long 12+3", "against", "that", "ratio"}}
	b.scope(func() {
		size := b.volumeBytes()
		targets := []target{wide.target(b.filledVolume(wide, twelveThree, size)), b.ours.target(b.filledVolume(b.ours, fourTwo, size))}
		rates := alternate(b.repeats, targets, func(t target, _ int) float64 { return b.fio(t, flushedWrite, b.timed(flushedWrite, size)).rate })
		out.add(flushedWrite.title(), samples(rates[0]).String(), "4+2", samples(rates[1]).String(), samples(rates[0]).ratioTo(rates[1]))
	})
	degraded, healthy := b.readFlushedBlocks(wide)
	out.add(randomRead.title()+", of blocks flushed one by one, with three data shards lost",
		degraded.String(), "the same, healthy", healthy.String(), degraded.ratioTo(healthy))
	return section{markdown: out.String()}
}

// readFlushedBlocks reads blocks that each had a flush of their own, without r data shards and with them.
func (b *bench) readFlushedBlocks(of build) (degraded, healthy samples) {
	written := pick[int64](b, 128*rig.MiB, 4*rig.MiB)
	c := rig.NewCluster(b, of.binary, twelveThree).Create(b.volumeBytes())
	// Each block is written once, so the cleaner never packs them into larger records. Another
	// engine reads them, so none comes from memory.
	writer := c.Attach()
	b.fio(of.target(c, writer), flushedWrite, whole(written))
	writer.Stop()
	reader := b.attach(c)

	rates := alternate(b.repeats, [][]int{c.Shards()[:twelveThree.R], nil}, func(lost []int, _ int) float64 {
		c.KillAgents(lost...)
		rate := b.fio(of.target(c, reader), randomRead, b.timed(randomRead, written)).rate
		c.StartAgents()
		c.AwaitHealthy()
		return rate
	})
	return rates[0], rates[1]
}
