package controllers

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// unansweredWait is the deadline of a call to the CSI driver that may wait for a manager in vain.
const unansweredWait = 4 * time.Second

// etcdRestores put back a status from before a copy was made. They begin with the manager stopped.
var etcdRestores = map[string]func(*world, *v1alpha1.CodedVolume){
	"to when its source was bad, with no manager yet": func(w *world, v *v1alpha1.CodedVolume) {
		v.Status.Initialized, v.Status.GrantedEpoch, v.Status.ObservedEpoch = false, 0, 0
		meta.SetStatusCondition(&v.Status.Conditions, metav1.Condition{
			Type: v1alpha1.ConditionReady, Status: metav1.ConditionFalse, Reason: v1alpha1.ReasonBadSource,
		})
		w.must(api.Status().Update(w.Context(), v))
		// The manager had even allowed it to be taken back, which was right at the time.
		w.patch(v, `{"metadata":{"annotations":{"codedvolume.io/take-back":"then"}}}`)
		w.must(api.Status().Patch(w.Context(), v, mergePatch(`{"status":{"takeBack":{"request":"then","allowed":true}}}`)))
	},
	"to before it was provisioned, on nodes that it has left": func(w *world, v *v1alpha1.CodedVolume) {
		early := v1alpha1.CodedVolumeStatus{VolumeID: v.Status.VolumeID, Size: v.Status.Size}
		for i := 0; len(early.Shards) < len(v.Status.Shards); i++ {
			if name := fmt.Sprint("n", i); !slices.Contains(currentNodes(v), name) {
				early.Shards = append(early.Shards, v1alpha1.Shard{Index: int32(len(early.Shards)), Node: name, State: v1alpha1.ShardPending})
			}
		}
		v.Status = early
		w.must(api.Status().Update(w.Context(), v))
		w.startManager()
		w.awaitCondition(v, v1alpha1.ConditionReady, v1alpha1.ReasonBadSource)
		w.awaitPhase(v, v1alpha1.PhaseHealthy)
	},
}

// usedCopy makes a 2+1 copy, writes to it, deletes its source's snapshot, and stops the manager.
func (w *world) usedCopy() (used *v1alpha1.CodedVolume, handle string) {
	w.Helper()
	source := w.create(newVolume("data", 2, 2))
	w.write(w.attach(source, "n0"), 0)
	handle = w.snapshot(source, "source")
	used, err := w.restore("used", handle, 64<<20)
	w.must(err)
	w.write(w.attach(used, "n1"), 1)
	w.detach(used)
	w.awaitIdle(used, 0)
	w.deleteSnapshot(handle)
	w.eventually("the snapshot to go", func() bool { return len(w.refresh(source).Snapshots) == 0 })
	w.eventually("the copy's engine to stop", func() bool { return !w.hasEngineSecret(used) })
	w.stopManager()
	w.refresh(used)
	return used, handle
}

func (w *world) hasEngineSecret(v *v1alpha1.CodedVolume) bool {
	secret, err := find(w.Context(), api, operatorNamespace, engineSecret(v.Status.VolumeID), &corev1.Secret{})
	w.must(err)
	return secret != nil
}

// After each restore the PVC is pending again, so the provisioner repeats its call. A manager that is
// stopped also stands for one of the first release, which does not answer the driver's question.
func TestAUsedCopyIsNotTakenBackAfterAnEtcdRestore(t *testing.T) {
	for name, restoreEtcd := range etcdRestores {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, 6)
			used, handle := w.usedCopy()
			restoreEtcd(w, used)
			_, err := w.restoreWithin(unansweredWait, "used", handle, 64<<20)
			if status.Code(err) != codes.Unavailable || !w.exists(used) || w.refresh(used) != nil && deleting(used) {
				t.Fatalf("the copy was taken back: %v", err)
			}
			w.contains(err.Error(), "may hold data")
		})
	}
}

// The first release's driver deletes such a copy without asking, and may outlast its manager in an upgrade.
func TestAUsedCopyThatAnOldDriverTakesBackKeepsItsShards(t *testing.T) {
	for name, restoreEtcd := range etcdRestores {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, 6)
			used, _ := w.usedCopy()
			restored := used.DeepCopy()
			restoreEtcd(w, restored)
			w.stopManager()
			w.must(api.Delete(t.Context(), restored))
			w.startManager()
			w.awaitOrphans(used)

			heir := heirOf(used)
			heir.Spec, heir.Spec.Source = used.Spec, nil
			w.verify(w.attach(w.create(heir), "n2"), 0, 1)
		})
	}
}
