package controllers

import (
	"fmt"
	"testing"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

func (w *world) awaitSnapshotSpace(v *v1alpha1.CodedVolume, bytes int64) {
	w.Helper()
	w.eventually(fmt.Sprintf("the snapshots to keep %d bytes", bytes), func() bool {
		return w.refresh(v).SnapshotSpace != nil && v.Status.SnapshotSpace.Value() == bytes
	})
}

func TestAtItsCapAVolumeRefusesOnlyNewSnapshots(t *testing.T) {
	w := newBackupWorld(t, 4)
	v := newVolume("data", 2, 2)
	v.Spec.MaxSnapshotSpace = resource.NewQuantity(dataBytes, resource.BinarySI)
	log := w.attach(w.create(v), "n0")
	w.write(log, 0)
	first := w.snapshot(v, "first")
	w.awaitCondition(v, v1alpha1.ConditionSnapshotsAllowed, "BelowCap")
	w.write(log, 0)
	w.detach(v)
	w.awaitSnapshotSpace(v, dataBytes)
	w.awaitCondition(v, v1alpha1.ConditionSnapshotsAllowed, v1alpha1.ReasonSnapshotSpaceFull)
	w.awaitEvent("data", v1alpha1.ReasonSnapshotSpaceFull)
	w.eventually("the disks to count the snapshot", func() bool {
		return w.storageNode("n0").Status.Promised.Value() == (v.GrantedBytes()+dataBytes)/2
	})
	w.shell().run("kubectl coded status data", "^default/data 1 4Mi 4Mi$", "^default/data: .*maxSnapshotSpace of 4Mi")

	_, err := w.driver.CreateSnapshot(t.Context(), &csipb.CreateSnapshotRequest{Name: "second", SourceVolumeId: v.Status.VolumeID})
	if status.Code(err) != codes.FailedPrecondition || len(w.refresh(v).Snapshots) != 1 {
		t.Fatalf("a snapshot at the cap: %v, and the volume has %v", err, v.Status.Snapshots)
	}
	w.contains(err.Error(), "have reached its maxSnapshotSpace of 4Mi")
	if again := w.snapshot(v, "first"); again != first {
		t.Errorf("a repeated call gave %s for %s", again, first)
	}
	w.write(w.attach(v, "n0"), 1)
	backup := w.backUp(v, "backup")
	if backup.Status.WithoutSnapshot {
		t.Error("the backup got no snapshot")
	}

	if err := w.modify(v, map[string]string{"maxSnapshotSpace": "0"}); status.Code(err) != codes.InvalidArgument {
		t.Errorf("a cap of 0: %v", err)
	}
	w.must(w.modify(v, map[string]string{"maxSnapshotSpace": "unlimited"}))
	second := w.snapshot(v, "second")
	if c := meta.FindStatusCondition(w.refresh(v).Conditions, v1alpha1.ConditionSnapshotsAllowed); c != nil {
		t.Errorf("with no cap, the volume has %+v", c)
	}
	w.must(w.modify(v, map[string]string{"maxSnapshotSpace": "4Mi"}))
	w.awaitCondition(v, v1alpha1.ConditionSnapshotsAllowed, v1alpha1.ReasonSnapshotSpaceFull)
	w.deleteSnapshot(first)
	w.deleteSnapshot(second)
	w.deleteBackup(backup)
	w.awaitCondition(v, v1alpha1.ConditionSnapshotsAllowed, "BelowCap")
	w.snapshot(v, "third")
}

func TestSnapshotSpaceIsWrittenOnlyWhenItMatters(t *testing.T) {
	most := resource.NewQuantity(1000, resource.BinarySI)
	for _, c := range []struct {
		told, bytes    int64
		attached, want bool
	}{
		{800, 800, false, false},
		{800, 801, false, true},
		{800, 850, true, false},
		{800, 851, true, true},
		{800, 799, true, true},
		{999, 1000, true, true},
		{1000, 1001, true, false},
	} {
		if got := worthTelling(c.told, c.bytes, most, c.attached); got != c.want {
			t.Errorf("%+v: %t", c, got)
		}
	}
}

func TestAScheduleNamesTheClaimWhoseSnapshotsAreRefused(t *testing.T) {
	r := newScheduleRig(t)
	const id = "0123456789abcdef0123456789abcdef"
	r.boundClaim("db", v1alpha1.DriverName, id)
	r.installVolumeSnapshots()
	r.patch(r.schedule, `{"spec":{"keepSnapshots":2,"repositoryName":null,"keep":null}}`)
	v := newVolume("db", 2, 2)
	v.Spec.MaxSnapshotSpace = new(resource.MustParse("1Gi"))
	r.must(api.Create(t.Context(), v))
	r.must(api.Status().Patch(t.Context(), v, mergePatch(`{"status":{"volumeID":%q,"snapshotSpace":"1Gi"}}`, id)))
	r.nextNight()
	r.expectReason(v1alpha1.ReasonSnapshotSpaceFull, "claim db have reached maxSnapshotSpace")
	r.patch(v, `{"spec":{"maxSnapshotSpace":"2Gi"}}`)
	if ready, _ := r.reconcile(); ready.Reason == v1alpha1.ReasonSnapshotSpaceFull {
		t.Errorf("with a higher cap, Ready is %+v", ready)
	}
}
