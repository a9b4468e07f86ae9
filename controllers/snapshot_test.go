package controllers

import (
	"bytes"
	"context"
	"fmt"
	"testing"
	"time"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

func (w *world) snapshot(v *v1alpha1.CodedVolume, name string) (handle string) {
	w.Helper()
	response, err := w.driver.CreateSnapshot(w.Context(), &csipb.CreateSnapshotRequest{Name: name, SourceVolumeId: v.Status.VolumeID})
	w.must(err)
	if s := response.GetSnapshot(); !s.GetReadyToUse() || s.GetSizeBytes() != v.GrantedBytes() {
		w.Errorf("the snapshot is %v", s)
	}
	return response.GetSnapshot().GetSnapshotId()
}

func (w *world) deleteSnapshot(handle string) {
	w.Helper()
	_, err := w.driver.DeleteSnapshot(w.Context(), &csipb.DeleteSnapshotRequest{SnapshotId: handle})
	w.must(err)
}

// restore does what the external provisioner would, and gives the copy another code.
func (w *world) restore(name, handle string, bytes int64) (*v1alpha1.CodedVolume, error) {
	return w.restoreWithin(patience, name, handle, bytes)
}

func (w *world) restoreWithin(timeout time.Duration, name, handle string, bytes int64) (*v1alpha1.CodedVolume, error) {
	ctx, cancel := context.WithTimeout(w.Context(), timeout)
	defer cancel()
	v := newVolume(name, 0, 0)
	v.Namespace = operatorNamespace
	_, err := w.driver.CreateVolume(ctx, &csipb.CreateVolumeRequest{
		Name: name, Parameters: map[string]string{"k": "2", "r": "1", "construction": "ReedSolomon"},
		VolumeCapabilities: []*csipb.VolumeCapability{mountAccess}, CapacityRange: &csipb.CapacityRange{RequiredBytes: bytes},
		VolumeContentSource: &csipb.VolumeContentSource{Type: &csipb.VolumeContentSource_Snapshot{
			Snapshot: &csipb.VolumeContentSource_SnapshotSource{SnapshotId: handle},
		}},
	})
	if err == nil {
		w.refresh(v)
	}
	return v, err
}

func copyOf(source *v1alpha1.CodedVolume, name string) *v1alpha1.CodedVolume {
	v := newVolume(name, 2, 2)
	v.Spec.Source = &v1alpha1.Source{VolumeID: source.Status.VolumeID}
	return v
}

func (w *world) awaitIdle(v *v1alpha1.CodedVolume, snapshots int) {
	w.Helper()
	w.eventually(fmt.Sprintf("%d snapshots and no engine", snapshots), func() bool {
		return w.refresh(v).Attachment == nil && len(v.Status.Snapshots) == snapshots
	})
}

func TestASnapshotKeepsItsDeletedVolumeUntilItIsDeletedToo(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	log := w.attach(v, "n0")
	w.write(log, 0)
	handle := w.snapshot(v, "before")
	w.must(log.Discard(t.Context(), 0, dataBytes))
	w.write(log, 1)
	if again := w.snapshot(v, "before"); again != handle {
		t.Errorf("one name gave %s and %s", handle, again)
	}
	w.detach(v)
	w.must(api.Delete(t.Context(), v))
	w.eventually("the volume to name its snapshot", func() bool {
		return len(w.refresh(v).Snapshots) == 1 && readyMessage(v) ==
			"the volume is deleted once nothing uses it: it waits for its snapshots to be deleted ("+v.Status.Snapshots[0].ID+")"
	})

	if _, err := w.restore("small", handle, 32<<20); status.Code(err) != codes.OutOfRange {
		t.Errorf("restoring into less room: %v", err)
	}
	restored, err := w.restore("restored", handle, 128<<20)
	w.must(err)
	w.deleteSnapshot(handle)
	w.eventually("the volume and its shards to go", func() bool { return !w.exists(v) && !w.holds("n0", v) })
	w.awaitIdle(restored, 0)
	w.eventually("the reader's certificate to go", func() bool {
		secret, err := find(t.Context(), api, operatorNamespace, sourceSecret(restored.Status.VolumeID), &corev1.Secret{})
		return err == nil && secret == nil
	})
	log = w.attach(restored, "n1")
	w.verify(log, 0)
	if orders := w.engine(restored).orders; orders.Source != nil || orders.Format || log.Status().LiveBytes != dataBytes {
		t.Errorf("the copy has %d bytes, and its next engine got %+v", log.Status().LiveBytes, orders)
	}
	if _, err := w.restore("late", handle, 128<<20); status.Code(err) != codes.NotFound {
		t.Errorf("restoring a deleted snapshot: %v", err)
	}
}

func readyMessage(v *v1alpha1.CodedVolume) string {
	for _, c := range v.Status.Conditions {
		if c.Type == v1alpha1.ConditionReady {
			return c.Message
		}
	}
	return ""
}

func TestADetachedVolumeIsSnapshottedAndClonedAndItsSnapshotsAreFoundAgain(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	w.write(w.attach(v, "n0"), 0)
	w.detach(v)
	handle := w.snapshot(v, "kept")
	clone := w.create(copyOf(v, "clone"))
	w.awaitIdle(v, 1)
	w.verify(w.attach(clone, "n2"), 0)

	w.must(api.Status().Patch(t.Context(), v, mergePatch(`{"status":{"snapshots":null}}`)))
	w.eventually("the shards' snapshot to be listed", func() bool { return len(w.refresh(v).Snapshots) == 1 })
	w.deleteSnapshot(handle)
	w.awaitIdle(v, 0)
	w.consistently("the snapshot stays deleted", func() bool { return len(w.refresh(v).Snapshots) == 0 })
	w.verify(w.attach(v, "n1"), 0)
}

func TestACopyWithABadSourceSaysWhyAndIsNeverAttached(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	w.write(w.attach(v, "n0"), 0)
	foreign, xfs, unknown, small := copyOf(v, "foreign"), copyOf(v, "xfs"), copyOf(v, "unknown"), copyOf(v, "small")
	foreign.Namespace = "kube-public"
	xfs.Spec.FSType, xfs.Spec.Size = v1alpha1.XFS, resource.MustParse("300Mi")
	unknown.Spec.Source.SnapshotID = v.Status.VolumeID
	small.Spec.Size = resource.MustParse("32Mi")
	for bad, want := range map[*v1alpha1.CodedVolume]string{
		foreign: "no other CodedVolume in namespace kube-public", xfs: "fsType is ext4", unknown: "has no snapshot", small: "raise the size to 64Mi",
	} {
		w.must(api.Create(t.Context(), bad))
		w.contains(w.awaitCondition(bad, v1alpha1.ConditionReady, v1alpha1.ReasonBadSource), want)
	}
	w.must(api.Status().Patch(t.Context(), foreign, mergePatch(`{"status":{"requestedNode":"n1"}}`)))
	w.consistently("it gets no engine, and no snapshot", func() bool {
		return w.refresh(foreign).Attachment == nil && w.refresh(v).Snapshot(foreign.Status.VolumeID) == nil
	})
	if api.Patch(t.Context(), foreign, mergePatch(`{"spec":{"source":null}}`)) == nil {
		t.Error("the source can be changed")
	}

	w.patch(small, `{"spec":{"size":"64Mi"}}`)
	w.verify(w.attach(small, "n1"), 0)
}

func TestAnUnfinishedCopyIsNotAdopted(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	log := w.attach(v, "n0")
	w.write(log, 0)
	w.must(log.MarkCopying(t.Context(), true))
	w.detach(v)
	w.forget(v)

	heir := heirOf(v)
	w.must(api.Create(t.Context(), heir))
	w.contains(w.awaitCondition(heir, v1alpha1.ConditionReady, "CannotAdopt"), "a copy that was never finished")
}

func TestACopyWhoseOnlyWritesAreUnsealedIsAdoptedWithoutItsSource(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	log := w.attach(v, "n0")
	flushed := bytes.Repeat([]byte{7}, 4096)
	w.must(log.WriteAt(t.Context(), flushed, 0))
	w.must(log.Flush(t.Context()))
	w.forget(v)

	heir := heirOf(v)
	heir.Spec.Source = &v1alpha1.Source{VolumeID: v.Status.VolumeID}
	w.must(api.Create(t.Context(), heir))
	w.contains(w.awaitCondition(heir, v1alpha1.ConditionReady, "CannotAdopt"), "without spec.source")
	w.must(api.Delete(t.Context(), heir))
	w.eventually("the refused volume to go", func() bool { return !w.exists(heir) })
	w.awaitOrphans(v)

	got := make([]byte, len(flushed))
	w.must(w.attach(w.create(heirOf(v)), "n1").ReadAt(t.Context(), got, 0))
	if !bytes.Equal(got, flushed) {
		t.Error("the flushed write is gone")
	}
}

// A restored etcd can say of a copy that has long been in use that it has yet to be made.
func TestAFinishedCopyIsNeverMadeAgain(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	w.write(w.attach(v, "n0"), 0)
	w.snapshot(v, "source")
	restored := copyOf(v, "restored")
	restored.Spec.Source.SnapshotID = w.refresh(v).Snapshots[0].ID
	w.write(w.attach(w.create(restored), "n1"), 1)
	w.detach(restored)
	w.awaitIdle(restored, 0)

	w.must(api.Status().Patch(t.Context(), restored, mergePatch(`{"status":{"initialized":false}}`)))
	w.verify(w.attach(restored, "n2"), 0, 1)
}

// After such a restore the PVC is pending again, so the provisioner repeats its call.
func TestOnlyAnUnusedCopyIsTakenBackWhenItsSourceIsGone(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	w.write(w.attach(v, "n0"), 0)
	handle := w.snapshot(v, "source")
	used, err := w.restore("used", handle, 64<<20)
	w.must(err)
	w.write(w.attach(used, "n1"), 1)
	w.detach(used)
	w.awaitIdle(used, 0)
	w.deleteSnapshot(handle)
	w.eventually("the snapshot to go", func() bool { return len(w.refresh(v).Snapshots) == 0 })

	unused := newVolume("unused", 0, 0)
	unused.Namespace, unused.Labels, unused.Spec = used.Namespace, used.Labels, used.Spec
	w.must(api.Create(t.Context(), unused))
	w.awaitCondition(unused, v1alpha1.ConditionReady, v1alpha1.ReasonBadSource)
	if _, err := w.restore("unused", handle, 64<<20); status.Code(err) != codes.ResourceExhausted {
		t.Errorf("a copy that never began: %v", err)
	}
	w.eventually("the unused copy to go", func() bool { return !w.exists(unused) })

	expectKept := func(when string) {
		_, err := w.restoreWithin(unansweredWait, "used", handle, 64<<20)
		if w.refresh(used); status.Code(err) != codes.Unavailable || deleting(used) {
			t.Fatalf("%s: deleted %t, error %v", when, deleting(used), err)
		}
		w.contains(err.Error(), "may hold data")
	}
	w.must(api.Status().Patch(t.Context(), used, mergePatch(`{"status":{"initialized":false,"grantedEpoch":0,"observedEpoch":0}}`)))
	w.awaitCondition(used, v1alpha1.ConditionReady, v1alpha1.ReasonBadSource)
	expectKept("its agents tell of an engine")

	w.stopManager()
	w.must(api.Status().Patch(t.Context(), used, mergePatch(`{"status":{"grantedEpoch":100,"observedEpoch":0}}`)))
	expectKept("an engine was allowed to start")
	used.Status.GrantedEpoch, used.Status.Shards[0].State = 0, v1alpha1.ShardOffline
	w.must(api.Status().Update(t.Context(), used))
	expectKept("an agent is silent")

	w.must(api.Status().Patch(t.Context(), used, mergePatch(`{"status":{"initialized":true}}`)))
	w.startManager()
	_, err = w.restore("used", handle, 64<<20)
	w.must(err)
	w.verify(w.attach(used, "n2"), 0, 1)
}

func TestAnUnfinishedCopyStartsAgain(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	w.write(w.attach(v, "n0"), 0)
	w.detach(v)
	clone := w.create(copyOf(v, "clone"))
	log := w.attach(clone, "n1")
	w.must(log.MarkCopying(t.Context(), true))
	w.must(log.Discard(t.Context(), 0, dataBytes))
	w.write(log, 1)
	w.detach(clone)
	w.awaitIdle(clone, 0)
	w.awaitIdle(v, 0)

	w.must(api.Status().Patch(t.Context(), clone, mergePatch(`{"status":{"initialized":false}}`)))
	log = w.attach(clone, "n2")
	if w.verify(log, 0); log.Status().LiveBytes != dataBytes {
		t.Errorf("the copy has %d bytes", log.Status().LiveBytes)
	}
}
