package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/pkg/msrcode"
	"github.com/codedvolume/codedvolume/test/process/rig"
)

// rebuild is one refill of a blank disk.
type rebuild struct {
	bytes, moved float64
	took         time.Duration
}

type rebuilds []rebuild

func (rs rebuilds) speed() (mibPerSecond samples) {
	for _, r := range rs {
		mibPerSecond = append(mibPerSecond, r.bytes/rig.MiB/r.took.Seconds())
	}
	return mibPerSecond
}

func (rs rebuilds) traffic() (movedPerByte samples) {
	for _, r := range rs {
		movedPerByte = append(movedPerByte, r.moved/r.bytes)
	}
	return movedPerByte
}

// detachedVolume returns a filled volume that no engine serves.
func (b *bench) detachedVolume(of build, code msrcode.Params, sizeBytes int64) *rig.Cluster {
	c, e := b.filledVolume(of, code, sizeBytes)
	e.Stop()
	return c
}

// rebuildShard times the whole repair command, from cold caches and with no rate limit.
func (b *bench) rebuildShard(c *rig.Cluster, shard int) rebuild {
	c.Wipe(shard)
	rig.DropCache(b, c.Dirs...)
	b.settle()
	before, started := c.PayloadBytes(), time.Now()
	repair := c.Repair(shard)
	r := rebuild{float64(repair.BytesRebuilt), float64(c.PayloadBytes() - before), time.Since(started)}
	b.Logf("%s %d+%d: shard %d rebuilt at %s MiB/s", c.Code.Construction, c.Code.K, c.Code.R, shard, rebuilds{r}.speed())
	return r
}

// lostShard alternates between data and parity shards.
func lostShard(code msrcode.Params, repeat int) int {
	return []int{0, code.K, code.K - 1}[repeat%3]
}

// contender is a system whose blank disk can be refilled again and again.
type contender struct {
	title   string
	rebuild func(repeat int) rebuild
}

func benchRebuild(b *bench) section {
	var volumes []contender
	for _, of := range b.builds() {
		c := b.detachedVolume(of, fourTwo, b.volumeBytes())
		volumes = append(volumes, contender{of.title, func(repeat int) rebuild { return b.rebuildShard(c, lostShard(fourTwo, repeat)) }})
	}
	var titles []string
	measured := map[string]rebuilds{}
	measure := func(contenders []contender) {
		for i, runs := range alternate(b.repeats, contenders, func(c contender, repeat int) rebuild { return c.rebuild(repeat) }) {
			title := contenders[i].title
			if measured[title] == nil {
				titles = append(titles, title)
			}
			measured[title] = append(measured[title], runs...)
		}
	}
	if b.peers.has(peerCeph) {
		// An OSD is refilled for all its pools at once, so each pool has a cluster of its own.
		for _, pool := range []cephPool{cephReedSolomon, cephClay} {
			b.scope(func() { measure(append(slices.Clip(volumes), b.cephContender(pool))) })
		}
	} else {
		measure(volumes)
	}

	out, p := table{{"a blank disk refilled by", "MiB rebuilt a second", "bytes moved a byte rebuilt", "our ratio"}}, panel{title: "MiB rebuilt a second"}
	for i, title := range titles {
		speed, ratio := measured[title].speed(), ""
		if i > 0 {
			ratio = measured[b.ours.title].speed().ratioTo(speed)
		}
		out.add(title, speed.String(), figure(measured[title].traffic().median()), ratio)
		p.labels, p.values = append(p.labels, title), append(p.values, speed.median())
	}
	return section{out.String(), chart([]panel{p})}
}

func (b *bench) cephContender(pool cephPool) contender {
	c := b.startCeph()
	c.filledImage(pool, b.volumeBytes())
	return contender{pool.title, func(int) rebuild {
		r := c.rebuild()
		b.Logf("%s: rebuilt at %s MiB/s", pool.title, rebuilds{r}.speed())
		return r
	}}
}

// benchLink rebuilds behind 1 Gbit/s. All of a detached volume's repair traffic is the
// replacement's, so limiting the cluster's loopback limits its link.
func benchLink(b *bench) section {
	out := table{{"code", "AccessOptimal, MiB rebuilt a second", "ReedSolomon", "ratio", "ideal"}}
	for _, shape := range []struct{ k, r int }{{4, 2}, {6, 3}} {
		b.scope(func() {
			var (
				clusters [2]*rig.Cluster
				measured [2]rebuilds
			)
			for i, construction := range []msrcode.Construction{msrcode.AccessOptimal, msrcode.ReedSolomon} {
				clusters[i] = b.detachedVolume(b.ours, msrcode.Params{K: shape.k, R: shape.r, Construction: construction}, b.volumeBytes())
				clusters[i].Run("tc", "qdisc", "add", "dev", "lo", "root", "tbf", "rate", "1gbit", "burst", "1mb", "latency", "200ms")
			}
			for repeat := range b.repeats {
				for i, c := range clusters {
					measured[i] = append(measured[i], b.rebuildShard(c, lostShard(c.Code, repeat)))
				}
			}
			out.add(fmt.Sprintf("%d+%d", shape.k, shape.r), measured[0].speed().String(), measured[1].speed().String(),
				measured[0].speed().ratioTo(measured[1].speed()), figure(float64(shape.k*shape.r)/float64(shape.k+shape.r-1)))
		})
	}
	return section{markdown: out.String()}
}
