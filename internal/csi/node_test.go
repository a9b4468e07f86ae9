package csi

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
)

func TestPublishAfterAnEngineDied(t *testing.T) {
	for _, fsType := range []string{"ext4", "xfs"} {
		t.Run(fsType, func(t *testing.T) {
			r := newRig(t, fsType)
			r.use("old")
			r.must(r.stage(t.Context()))
			r.must(r.publish(t.Context(), "old", false))
			r.must(writeSynced(r.path("old", "file"), "flushed"))

			r.killEngine()
			r.startEngine()
			r.must(r.publish(t.Context(), "new", false))
			if writeSynced(r.path("old", "file"), "too late") == nil {
				t.Error("the old mount took a write")
			}
			r.expect(r.path("new", "file"), "flushed")
			r.must(writeSynced(r.path("new", "other"), "more"))

			r.must(r.publish(t.Context(), "reader", true))
			if err := writeSynced(r.path("reader", "file"), "no"); !errors.Is(err, syscall.EROFS) {
				t.Errorf("writing to a read-only mount: %v", err)
			}
			for range 2 {
				r.release("old", "new", "reader")
			}
			r.must(r.engine.Process.Signal(syscall.SIGTERM))
			r.must(r.engine.Wait())
			if left, err := filepath.Glob(r.path("*")); len(left) != 2 {
				t.Errorf("besides the orders and the staging directory, something is left: %v, %v", left, err)
			}
		})
	}
}

func TestASingleWriterVolumeHasOnePodAtATime(t *testing.T) {
	r := newRig(t, "ext4")
	r.access.AccessMode.Mode = csi.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER
	r.use("first")
	r.must(r.publish(t.Context(), "first", false))
	if err := r.publish(t.Context(), "second", false); status.Code(err) != codes.FailedPrecondition {
		t.Errorf("publishing to a second pod: %v", err)
	}

	r.release("first")
	r.must(r.publish(t.Context(), "second", false))

	// A dead engine's mount keeps nobody out.
	r.killEngine()
	r.startEngine()
	r.must(r.publish(t.Context(), "third", false))
	r.release("second", "third")
}

func TestAnotherVolumesDeviceIsNeverMounted(t *testing.T) {
	r, other := newRig(t, "ext4"), newRig(t, "ext4")
	other.use("pod")
	theirs, err := handoff.Devices(other.dir, other.orders.VolumeID)
	r.must(err)
	// What an engine leaves when it is killed, once its number has been reused.
	stale := handoff.Device{VolumeID: r.orders.VolumeID, Epoch: 7, Path: theirs[0].Path, Tag: "dead", FSType: "ext4"}
	r.must(stale.Announce(r.dir))

	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
	defer cancel()
	if err := r.publish(ctx, "pod", false); status.Code(err) != codes.Unavailable && status.Code(err) != codes.DeadlineExceeded {
		t.Errorf("publishing with no engine: %v", err)
	}
	if left, err := filepath.Glob(r.path("*")); len(left) != 0 {
		t.Errorf("a directory or an announcement is left: %v, %v", left, err)
	}
}

// failMkfs runs an engine whose mkfs does what a script says to $device, and then dies.
func (r *rig) failMkfs(script string) {
	r.Helper()
	fake := r.TempDir()
	script = "#!/bin/sh\nfor device; do :; done\n" + script + "\nexit 1\n"
	r.must(os.WriteFile(filepath.Join(fake, "mkfs."+r.orders.FSType), []byte(script), 0o700))
	r.startEngine("PATH=" + fake + ":" + os.Getenv("PATH"))
	if r.within("the engine", r.engine.Wait) == nil {
		r.Fatal("the engine outlived a failed mkfs")
	}
}

// Where k ≤ r, an engine can attach through shards that never heard that mkfs had finished.
func TestAVolumeThatIsHandedOutCountsAsFinished(t *testing.T) {
	r := newRig(t, "ext4")
	r.failMkfs("mke2fs -q -t ext4 $device")
	r.orders.Format = false
	r.use("pod")
	r.must(writeSynced(r.path("pod", "file"), "kept"))
	r.release("pod")

	r.killEngine()
	r.orders.Format = true
	r.use("pod")
	r.expect(r.path("pod", "file"), "kept")
}

func TestOnlyAnUnfinishedMkfsIsRedone(t *testing.T) {
	for _, fsType := range []string{"ext4", "xfs"} {
		t.Run(fsType, func(t *testing.T) {
			r := newRig(t, fsType)
			r.failMkfs("{ printf " + map[string]string{"ext4": "junk", "xfs": "XFSB"}[fsType] + "; yes | head -c 4000000; } | dd of=$device conv=fsync")

			r.use("pod")
			r.must(writeSynced(r.path("pod", "file"), "kept"))
			r.release("pod")

			// Even an order to format, as from an API server that was rolled back, keeps it.
			r.killEngine()
			r.orders.Format = true
			r.use("pod")
			r.expect(r.path("pod", "file"), "kept")
		})
	}
}

func TestAVolumeThatLostItsSuperblockIsNotFormatted(t *testing.T) {
	r := newRig(t, "")
	r.use("pod")
	r.must(writeSynced(r.path("pod"), "not a filesystem"))
	r.release("pod")
	r.killEngine()

	// Not even on the order of an API server that was rolled back.
	r.orders.FSType, r.orders.Format, r.access = "ext4", true, mountAccess()
	r.startEngine()
	if err := r.stage(t.Context()); status.Code(err) != codes.Internal {
		t.Fatalf("staging: %v", err)
	}
	r.access = blockAccess()
	r.must(r.publish(t.Context(), "pod", false))
	r.expect(r.path("pod"), "not a filesystem")
}

func TestGrowth(t *testing.T) {
	for _, fsType := range []string{"", "xfs"} {
		t.Run("fsType="+fsType, func(t *testing.T) {
			r := newRig(t, fsType)
			r.use("pod")
			total := func() int64 {
				stats, err := r.node.NodeGetVolumeStats(t.Context(), &csi.NodeGetVolumeStatsRequest{VolumeId: r.orders.VolumeID, VolumePath: r.path("pod")})
				r.must(err)
				return stats.GetUsage()[0].GetTotal()
			}
			before := total()
			r.orders.SizeBytes += 1 << 30
			r.sendOrders()
			_, err := r.node.NodeExpandVolume(t.Context(), &csi.NodeExpandVolumeRequest{
				VolumeId: r.orders.VolumeID, VolumePath: r.path("pod"), CapacityRange: &csi.CapacityRange{RequiredBytes: r.orders.SizeBytes},
			})
			r.must(err)
			if grown := total() - before; grown < 1000<<20 || grown > 1<<30 {
				t.Errorf("it grew by %d bytes", grown)
			}
		})
	}
}

func TestEngineFollowsAgentsAndKeepsLastAddresses(t *testing.T) {
	r := newRig(t, "ext4")
	// Agents move while the engine waits to attach.
	r.stopAgents[0]()
	r.stopAgents[1]()
	r.startEngine()
	time.Sleep(time.Second)
	r.startAgent(0)
	r.startAgent(1)
	r.sendOrders()
	r.must(r.publish(t.Context(), "pod", false))

	// They move again, and the manager loses the third's address. It is needed, as the first is down.
	r.stopAgents[0]()
	r.stopAgents[1]()
	r.startAgent(1)
	r.orders.Agents[2].Address = ""
	r.sendOrders()
	r.must(r.within("a write", func() error { return writeSynced(r.path("pod", "file"), "moved") }))

	r.must(os.WriteFile(r.path("orders"), []byte("{"), 0o600))
	time.Sleep(time.Second)
	r.must(r.within("a write", func() error { return writeSynced(r.path("pod", "file"), "no orders") }))
}

func TestWaitingIOFailsOnceTheConsumerIsGone(t *testing.T) {
	r := newRig(t, "ext4")
	r.use("pod")
	r.stopAgents[0]()
	r.stopAgents[1]()
	written := make(chan error, 1)
	go func() { written <- writeSynced(r.path("pod", "file"), "waits") }()
	select {
	case err := <-written:
		t.Fatalf("the write did not wait: %v", err)
	case <-time.After(3 * time.Second):
	}

	r.orders.Abandoned = true
	r.sendOrders()
	if r.within("the write", func() error { return <-written }) == nil {
		t.Error("the write succeeded")
	}
	r.release("pod")
	if r.within("the engine", r.engine.Wait) == nil {
		t.Error("the engine reported a clean stop")
	}
}
