package main

import (
	"fmt"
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
func (b *bench) detachedVolume(code msrcode.Params, sizeBytes int64) *rig.Cluster {
	c, e := b.filledVolume(code, sizeBytes)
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

func benchRebuild(b *bench) section {
	c := b.detachedVolume(fourTwo, b.volumeBytes())
	var pools []cephPool
	if !b.noCeph {
		pools = []cephPool{cephReedSolomon, cephClay}
	}
	var ours rebuilds
	out := table{{"a blank disk refilled by", "MiB rebuilt a second", "bytes moved a byte rebuilt", "our ratio", "goal"}, nil}
	theirs := make([]rebuilds, len(pools))
	for i, pool := range pools {
		// An OSD is refilled for all its pools at once, so each pool has a cluster of its own.
		b.scope(func() {
			peer := b.startCeph()
			peer.filledImage(pool, b.volumeBytes())
			for repeat := range b.repeats {
				ours = append(ours, b.rebuildShard(c, lostShard(fourTwo, repeat)))
				theirs[i] = append(theirs[i], peer.rebuild())
				b.Logf("%s: rebuilt at %s MiB/s", pool.title, theirs[i][repeat:].speed())
			}
		})
	}
	for repeat := len(ours); repeat < b.repeats; repeat++ {
		ours = append(ours, b.rebuildShard(c, lostShard(fourTwo, repeat)))
	}

	out[1] = []string{"CodedVolume 4+2", ours.speed().String(), figure(ours.traffic().median()), "", ""}
	p := panel{"MiB rebuilt a second", []string{out[1][0]}, []float64{ours.speed().median()}}
	for i, pool := range pools {
		speed := theirs[i].speed()
		ratio := ours.speed().median() / speed.median()
		out.add(pool.title, speed.String(), figure(theirs[i].traffic().median()), figure(ratio), atLeast(ratio, 5))
		p.labels, p.values = append(p.labels, pool.title), append(p.values, speed.median())
	}
	return section{out.String(), chart([]panel{p})}
}

// benchLink rebuilds behind 1 Gbit/s. All of a detached volume's repair traffic is the
// replacement's, so limiting the cluster's loopback limits its link.
func benchLink(b *bench) section {
	out := table{{"code", "AccessOptimal, MiB rebuilt a second", "ReedSolomon", "ratio", "goal", "ideal"}}
	for _, shape := range []struct {
		k, r  int
		least float64
	}{{4, 2, 1.5}, {6, 3, 2}} {
		b.scope(func() {
			var (
				clusters [2]*rig.Cluster
				measured [2]rebuilds
			)
			for i, construction := range []msrcode.Construction{msrcode.AccessOptimal, msrcode.ReedSolomon} {
				clusters[i] = b.detachedVolume(msrcode.Params{K: shape.k, R: shape.r, Construction: construction}, b.volumeBytes())
				clusters[i].Run("tc", "qdisc", "add", "dev", "lo", "root", "tbf", "rate", "1gbit", "burst", "1mb", "latency", "200ms")
			}
			for repeat := range b.repeats {
				for i, c := range clusters {
					measured[i] = append(measured[i], b.rebuildShard(c, lostShard(c.Code, repeat)))
				}
			}
			ratio := measured[0].speed().median() / measured[1].speed().median()
			out.add(fmt.Sprintf("%d+%d", shape.k, shape.r), measured[0].speed().String(), measured[1].speed().String(),
				figure(ratio), atLeast(ratio, shape.least), figure(float64(shape.k*shape.r)/float64(shape.k+shape.r-1)))
		})
	}
	return section{markdown: out.String()}
}
