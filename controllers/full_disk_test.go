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
