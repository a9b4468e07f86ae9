package process

import (
	"math"
	"testing"

	"github.com/codedvolume/codedvolume/pkg/msrcode"
	"github.com/codedvolume/codedvolume/test/process/rig"
)

// repairWiped wipes and repairs a shard, checks the repair's own count against the network's,
// and returns the network's.
func repairWiped(t *testing.T, c *rig.Cluster, shard int, method string) (moved float64) {
	t.Helper()
	c.Wipe(shard)
	before := c.PayloadBytes()
	reported := c.Repair(shard)
	moved = float64(c.PayloadBytes() - before)

	if reported.Method != method {
		t.Errorf("shard %d was repaired by %s, want %s", shard, reported.Method, method)
	}
	if status := c.Status().Shards[shard].LastRepair; status != reported {
		t.Errorf("shard %d: repair printed %+v, and the status says %+v", shard, reported, status)
	}
	if math.Abs(float64(reported.BytesTransferred)/moved-1) > 0.05 {
		t.Errorf("shard %d: the status says %d bytes were transferred, and the network %.0f", shard, reported.BytesTransferred, moved)
	}
	return moved
}

// repairEveryShard holds each repair to the traffic bound, and then reads the volume from
// rebuilt shards alone.
func repairEveryShard(t *testing.T, c *rig.Cluster, m *model, shardBytes int64) {
	t.Helper()
	least := float64(c.Code.K+c.Code.R-1) / float64(c.Code.R)
	for _, shard := range c.Shards() {
		shards := repairWiped(t, c, shard, "MSR") / float64(shardBytes)
		t.Logf("shard %d: %.3f shards moved, %.3f of (n-1)/r", shard, shards, shards/least)
		if shards > 1.05*least {
			t.Errorf("shard %d: %.3f shards moved, and the bound is %.3f", shard, shards, 1.05*least)
		}
	}
	m.attach(c)
	m.verify()
	c.KillAgents(c.Shards()[:c.Code.R]...)
	m.verify()
}

func TestRepairTraffic(t *testing.T) {
	t.Parallel()
	for _, code := range []msrcode.Params{fourTwo, sixThree, eightThree} {
		t.Run(codeName(code), func(t *testing.T) {
			// A shard is taken to be 1/k of the user's bytes, so the format's overhead counts against the bound.
			shardBytes := scaled[int64](16*mib, 128*mib)
			size := shardBytes * int64(code.K)
			c := newVolume(t, code, size)
			e, m := filledVolume(t, c, size)
			m.detach(e)
			repairEveryShard(t, c, m, shardBytes)
		})
	}
}

func TestRepairTrafficAfterSmallFlushedWrites(t *testing.T) {
	t.Parallel()
	for _, code := range scaled([]msrcode.Params{fourTwo}, []msrcode.Params{fourTwo, sixThree, eightThree}) {
		t.Run(codeName(code), func(t *testing.T) {
			size := scaled[int64](8*mib, 64*mib)
			c := newVolume(t, code, size)
			e := c.Attach()
			m := newModel(t, e.Device, size)
			for _, number := range newRandom(t).Perm(int(size / block)) {
				rig.Must(t, m.writeAndFlush(int64(number)*block, block))
			}
			m.detach(e)
			shardBytes := rig.AllocatedBytes(t, c.Dirs[0])
			t.Logf("a shard is %.2f times its share of the data", float64(shardBytes)*float64(code.K)/float64(size))
			repairEveryShard(t, c, m, shardBytes)
		})
	}
}

func TestRepairDecodesWhenASecondShardIsMissing(t *testing.T) {
	t.Parallel()
	const size = 32 * mib
	c := newVolume(t, fourTwo, size)
	e, m := filledVolume(t, c, size)
	m.detach(e)
	c.Wipe(4)
	if moved := repairWiped(t, c, 1, "Decode"); moved > 1.05*size {
		t.Errorf("decoding moved %.0f bytes, and k shards are %d", moved, size)
	}
	repairWiped(t, c, 4, "MSR")
	if again := c.Repair(4); again.BytesRebuilt != 0 {
		t.Errorf("repairing a whole shard reported %+v", again)
	}
	c.KillAgents(0, 2)
	m.attach(c)
	m.verify()
}

func TestRepairUnderWrites(t *testing.T) {
	t.Parallel()
	const size = 64 * mib
	c := newVolume(t, fourTwo, size)
	_, m := filledVolume(t, c, size)
	w := startWriter(m, newRandom(t))
	c.Wipe(2)
	w.awaitFlushes(t, 5)
	c.Repair(2)
	w.awaitFlushes(t, 5)
	rig.Must(t, w.stop(t))
	c.KillAgents(0, 5)
	m.verify()
}

func TestHelpersReadOnlyWhatTheySend(t *testing.T) {
	t.Parallel()
	for _, code := range []msrcode.Params{fourTwo, sixThree} {
		t.Run(codeName(code), func(t *testing.T) {
			size := scaled[int64](16*mib, 128*mib) * int64(code.K)
			c := newVolume(t, code, size)
			e, m := filledVolume(t, c, size)
			m.detach(e)
			// Shard k-1 is the hardest: its projection is the most scattered.
			for _, lost := range scaled([]int{0, code.K - 1, code.K}, c.Shards()) {
				c.Wipe(lost)
				rig.DropCache(t, c.Dirs...)
				before := map[int]int64{}
				for _, helper := range c.Shards(lost) {
					before[helper] = c.Agents[helper].DiskReadBytes()
				}
				c.Repair(lost)
				most := 0.0
				for helper, from := range before {
					read := float64(c.Agents[helper].DiskReadBytes()-from) / float64(rig.AllocatedBytes(t, c.Dirs[helper]))
					most = max(most, read)
					if r := float64(code.R); read > 1.1/r || read < 0.9/r {
						t.Errorf("for shard %d, helper %d read %.3f of its shard, want 0.9/r to 1.1/r (TMPDIR must be on a disk)", lost, helper, read)
					}
				}
				t.Logf("for shard %d, a helper read at most %.3f of its shard", lost, most)
			}
		})
	}
}

func TestCatchUpMovesOnlyWhatWasMissed(t *testing.T) {
	t.Parallel()
	c := newVolume(t, fourTwo, 2*gib)
	_, m := filledVolume(t, c, scaled[int64](256*mib, 2*gib))
	c.KillAgents(3)
	rig.Must(t, m.writeAndFlush(10*mib, 50*mib))

	before := c.PayloadBytes()
	c.StartAgents()
	c.AwaitHealthy()
	moved := float64(c.PayloadBytes()-before) / mib
	t.Logf("catching up on 50 MiB moved %.1f MiB", moved)
	if moved >= 35 {
		t.Errorf("catching up on 50 MiB moved %.1f MiB, want under 35", moved)
	}
	c.KillAgents(0, 5)
	m.verify()
}
