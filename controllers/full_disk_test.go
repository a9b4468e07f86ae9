package controllers

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/agent/reserve"
)

const smallDiskBytes = 128 << 20

// smallDisk gives a node a disk of smallDiskBytes.
func smallDisk(node string) func(*world) {
	return func(w *world) {
		dir := filepath.Join(w.kubelet.dir, node)
		w.must(os.Mkdir(dir, 0o700))
		w.must(unix.Mount("tmpfs", dir, "tmpfs", 0, fmt.Sprint("size=", smallDiskBytes)))
		w.Cleanup(func() { w.must(unix.Unmount(dir, unix.MNT_DETACH)) })
	}
}

// fillDisk takes all that is free of a small disk, as another program might.
func (w *world) fillDisk(node string) {
	w.Helper()
	if err := os.WriteFile(filepath.Join(w.kubelet.dir, node, "filler"), make([]byte, smallDiskBytes), 0o600); !errors.Is(err, unix.ENOSPC) {
		w.Fatalf("the disk did not fill: %v", err)
	}
}

func TestAShardThatFallsBehindOnAFullDiskMovesOnceANodeHasRoom(t *testing.T) {
	const full, spare = "n0", "n4"
	w := newWorld(t, 4, smallDisk(full))
	v := w.create(newVolume("data", 2, 2))
	shard := slices.Index(nodesOf(v), full)
	log := w.attach(v, "n1")
	w.write(log, 0)

	w.kubelet.setDown(full, true)
	w.write(log, 1)
	w.fillDisk(full)
	w.kubelet.setDown(full, false)
	w.contains(w.awaitCondition(v, v1alpha1.ConditionRedundant, "NoSpareNode"), "is on a full disk")
	w.consistently("the shard waits where it is", func() bool {
		return w.refresh(v).Shards[shard].Node == full && meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionRedundant).Reason == "NoSpareNode"
	})

	w.addNode(spare)
	w.awaitRepair(v, shard, spare)
	w.eventually("the old copy to be freed", func() bool { return !w.holds(full, v) })
	w.write(log, 2)
	w.verifyWithout(v, []int{(shard + 1) % 4, (shard + 2) % 4}, 0, 1, 2)
}

// leaveRoom takes all of a small disk but its reserve and so many bytes more.
func (w *world) leaveRoom(node string, bytes int64) {
	w.Helper()
	w.must(os.WriteFile(filepath.Join(w.dataDir(node), "filler"), make([]byte, smallDiskBytes-reserve.Bytes(smallDiskBytes)-bytes), 0o600))
}

func TestAnEvictionPassesOverASpareThatIsTooSmall(t *testing.T) {
	const small, large = "n4", "n5"
	w := newWorld(t, 4, smallDisk(small))
	v := w.create(newVolume("data", 2, 2))
	w.write(w.attach(v, "n1"), 0)
	w.leaveRoom(small, dataBytes/4)
	w.addNode(small)
	w.awaitAgents()

	w.patch(w.storageNode(v.Status.Shards[0].Node), `{"spec":{"evict":true}}`)
	w.contains(w.awaitCondition(v, v1alpha1.ConditionRedundant, "NoSpareNode"), "room for the shard's data")
	w.addNode(large)
	w.awaitRepair(v, 0, large)
	if w.holds(small, v) {
		t.Error("the small disk was tried")
	}
}

func TestARepairThatRunsOutOfRoomIsGivenUp(t *testing.T) {
	const small, large = "n5", "n6"
	for _, spare := range []bool{true, false} {
		t.Run(fmt.Sprint("spare=", spare), func(t *testing.T) {
			w := newWorld(t, 5, smallDisk(small), func(w *world) { w.kubelet.noStaging = true })
			v := w.create(newVolume("data", 3, 2))
			evicted := v.Status.Shards[0].Node
			log := w.attach(v, v.Status.Shards[1].Node)
			w.write(log, 0)
			w.write(log, 1)
			w.kubelet.setRepairRate(1 << 10)
			w.addNode(small)
			w.patch(w.storageNode(evicted), `{"spec":{"evict":true}}`)
			w.eventually("the repair to begin", func() bool { return w.refresh(v).Shards[0].State == v1alpha1.ShardRebuilding })

			want := []string{evicted}
			if spare {
				w.addNode(large)
				w.awaitAgents()
				want = []string{large, evicted}
			}
			w.fillDisk(small)
			w.eventually("the partial copy to be freed", func() bool { return !w.holds(small, v) })
			if shard := w.refresh(v).Shards[0]; !slices.Equal(append([]string{shard.Node}, shard.FormerNodes...), want) || !w.holds(evicted, v) {
				t.Fatalf("the shard is %+v, want it on %v", shard, want)
			}
			w.kubelet.setRepairRate(0)
			w.restartWith(func() {}, want[0])
			w.eventually("a whole shard", func() bool { return w.refresh(v).Phase == v1alpha1.PhaseHealthy && v.Status.Shards[0].Node == want[0] })
			w.verifyWithout(v, []int{1, 2}, 0, 1)
		})
	}
}
