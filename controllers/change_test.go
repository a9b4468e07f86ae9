package controllers

import (
	"slices"
	"testing"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"k8s.io/apimachinery/pkg/api/equality"
	"sigs.k8s.io/controller-runtime/pkg/metrics"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/backup/store/storetest"
	"github.com/codedvolume/codedvolume/internal/engine/recode"
)

func (w *world) gauge(from prometheus.Gatherer, name string) (sum float64) {
	families, err := from.Gather()
	w.must(err)
	for _, family := range families {
		for _, metric := range family.GetMetric() {
			if family.GetName() == name {
				sum += metric.GetGauge().GetValue()
			}
		}
	}
	return sum
}

func TestACodeChangesUnderItsConsumerThoughANodeIsLost(t *testing.T) {
	w := newWorld(t, 7, changingCodes)
	v := w.create(newVolume("data", 2, 1))
	old, id := currentNodes(v), v.Status.VolumeID
	log := w.attachChanging(v, w.spare(v))
	engine := w.enginePod(v)
	w.write(log, 0)
	handle := w.snapshot(v, "before")
	w.write(log, 1)

	w.kubelet.changes.holdAt(recode.StepCopied)
	w.patch(v, `{"spec":{"k":4,"r":2}}`)
	w.awaitHeldChange()
	w.eventually("progress", func() bool { return w.refresh(v).Change.Progress.BytesCopied >= dataBytes })
	w.contains(w.awaitCondition(v, v1alpha1.ConditionCodeCurrent, "Copying"), "% done")
	w.eventually("the metric", func() bool { return w.gauge(metrics.Registry, "codedvolume_volume_change_copied_bytes") >= dataBytes })
	w.shell().run("kubectl coded status data", `2\+1 ReedSolomon`, `copied to 4\+2 AccessOptimal: \d+% done`)
	if v.Status.Code != "2+1 ReedSolomon" || v.Status.ReadyShards != "3/3" {
		t.Errorf("the code in use is %s, with %s shards", v.Status.Code, v.Status.ReadyShards)
	}

	next := logsOf(v).Next
	lost := old[slices.IndexFunc(old, func(node string) bool { return slices.Contains(next.Nodes(), node) })]
	w.kubelet.setDown(lost, true)
	w.eventually("both logs to miss the node", func() bool {
		return len(slices.DeleteFunc(w.refresh(v).AllShards(), func(s v1alpha1.Shard) bool { return s.State != v1alpha1.ShardOffline })) == 2
	})
	w.write(log, 2)
	w.stopManager()
	w.patch(v, `{"spec":{"repairDelay":"1s"}}`)
	w.startManager()
	w.eventually("both logs to be repaired", func() bool {
		return !slices.ContainsFunc(w.refresh(v).AllShards(), func(s v1alpha1.Shard) bool { return s.State != v1alpha1.ShardReady || s.Node == lost })
	})
	w.eventually("the new log's repair", func() bool { return w.refresh(v).Change.To.LastRepair != nil })
	if repair := v.Status.Change.To.LastRepair; repair.Method != v1alpha1.RepairMSR {
		t.Errorf("the new log was repaired by %s", repair.Method)
	}

	w.patch(v, `{"spec":{"repairDelay":"1h"}}`)
	w.kubelet.changes.holdAt("")
	w.awaitCode(v, "4+2 AccessOptimal")
	w.awaitEvent(v.Name, "CodeChanged")
	if v.Status.VolumeID != id || v.Status.Log.ID != next.ID || v.Status.MinWriteShards != 5 || !w.exists(engine) {
		t.Errorf("the volume is %s with %+v, and its first engine is left: %t", v.Status.VolumeID, v.Status.Log, w.exists(engine))
	}
	w.kubelet.setDown(lost, false)
	w.awaitLogFreed(id, append(currentNodes(v), lost)...)
	w.write(log, 3)
	w.verify(log, 0, 1, 2, 3)

	restored, err := w.restore("restored", handle, v.GrantedBytes())
	w.must(err)
	// The engine that made the copy stays on if it happens to be on that node.
	if copier := w.attach(restored, lost); copier != nil {
		w.verify(copier, 0)
	} else {
		w.verify(w.engine(restored).changing.Load(), 0)
	}
}

func TestAClassChangesTheCodeOnceItFitsAndIsTakenBack(t *testing.T) {
	w := newWorld(t, 3, changingCodes)
	made, err := w.driver.CreateVolume(t.Context(), &csipb.CreateVolumeRequest{
		Name: "pvc-1", VolumeCapabilities: []*csipb.VolumeCapability{mountAccess}, CapacityRange: &csipb.CapacityRange{RequiredBytes: 64 << 20},
		Parameters: map[string]string{"k": "6", "r": "1", "minWriteShards": "7"}, MutableParameters: map[string]string{"k": "2", "minWriteShards": "3"},
	})
	w.must(err)
	v := dynamicVolume(operatorNamespace)
	w.awaitCode(v, "2+1 ReedSolomon")
	w.write(w.attachChanging(v, "n0"), 0)
	w.detach(v)

	wide := map[string]string{"k": "2", "r": "2", "construction": "accessoptimal", "minWriteShards": "default"}
	for want, classes := range map[codes.Code][]map[string]string{
		codes.InvalidArgument: {{"fsType": "xfs"}, {"k": "many"}, {"construction": "Long"}, {"k": "4"}},
		codes.OK:              {nil, {"r": "1"}},
	} {
		for _, class := range classes {
			verdict, err := w.driver.ValidateVolumeCapabilities(t.Context(), &csipb.ValidateVolumeCapabilitiesRequest{
				VolumeId: made.GetVolume().GetVolumeId(), VolumeCapabilities: []*csipb.VolumeCapability{mountAccess}, MutableParameters: class,
			})
			w.must(err)
			if err := w.modify(v, class); status.Code(err) != want || (verdict.GetConfirmed() != nil) != (want == codes.OK) || w.refresh(v).Change != nil || v.Generation != 1 {
				t.Errorf("class %v gives %v and %v, and leaves %+v", class, verdict, err, v.Spec)
			}
		}
	}
	if err := w.modify(v, wide); status.Code(err) != codes.FailedPrecondition || w.refresh(v).Change != nil {
		t.Fatalf("a class that does not fit gives %v", err)
	}
	w.contains(w.awaitCondition(v, v1alpha1.ConditionCodeCurrent, "TooFewNodes"), "needs 4 nodes")
	w.awaitEvent(v.Name, "ChangeWaits")

	w.kubelet.changes.holdAt(recode.StepCopied)
	w.addNode("n3")
	w.awaitHeldChange()
	w.must(w.modify(v, wide))
	givenUp := w.refresh(v).Change.To.ID
	w.patch(v, `{"spec":{"k":3,"r":1}}`)
	w.awaitCondition(v, v1alpha1.ConditionCodeCurrent, "TakingBack")
	w.eventually("the engine to be told", func() bool {
		change := w.engine(v).latest.Load().Change
		return change != nil && change.Withdraw
	})
	if !w.holdsLog("n3", givenUp) {
		t.Fatal("the new log was freed before an engine had withdrawn it")
	}
	w.kubelet.changes.holdAt("")
	w.awaitCode(v, "3+1 ReedSolomon")
	w.awaitEvent(v.Name, "ChangeTakenBack")
	w.awaitLogFreed(givenUp, "n0", "n1", "n2", "n3")
	w.awaitIdle(v, 0)
	if v.Status.Log.Revision != 2 || v.Status.MinWriteShards != 3 {
		t.Errorf("the log is %+v, with minWriteShards %d", v.Status.Log, v.Status.MinWriteShards)
	}
	w.verify(w.attachChanging(v, "n3"), 0)
}

func TestTheShardsSayWhichCodeAVolumeHas(t *testing.T) {
	w := newWorld(t, 4, changingCodes)
	nodes := []string{"n0", "n1", "n2", "n3"}
	v := w.create(newVolume("data", 2, 2))
	w.write(w.attachChanging(v, "n0"), 0)
	w.detach(v)
	w.awaitIdle(v, 0)
	first := v.Status.DeepCopy()

	// Release 0.1.0 records no log, and goes on to show the edited spec as the code.
	w.rewind(v, func(s *v1alpha1.CodedVolumeStatus) { s.Log, s.MinWriteShards, s.Code = nil, 0, "3+1 ReedSolomon" })
	w.patch(v, `{"spec":{"k":3,"r":1}}`)
	w.kubelet.changes.holdAt(recode.StepCopied)
	w.startManager()
	w.awaitHeldChange()
	if !equality.Semantic.DeepEqual(w.refresh(v).Log, first.Log) || v.Status.MinWriteShards != first.MinWriteShards {
		t.Fatalf("the log is taken for %+v, with minWriteShards %d", v.Status.Log, v.Status.MinWriteShards)
	}
	next := v.Status.Change.To.ID

	restore := func() {
		w.rewind(v, func(s *v1alpha1.CodedVolumeStatus) { *s = *first.DeepCopy() })
		for _, node := range nodes {
			w.patch(w.storageNode(node), `{"spec":{"discardOrphans":[%q]}}`, next)
		}
		w.kubelet.changes.holdAt("")
		w.startManager()
		if w.awaitCode(v, "3+1 ReedSolomon"); v.Status.Log.ID != next {
			t.Fatalf("the volume has log %s, and not %s", v.Status.Log.ID, next)
		}
		w.awaitLogFreed(first.VolumeID, nodes...)
		w.awaitIdle(v, 0)
	}
	// The engine of the lost status is gone, or it would withdraw a change that its orders lack.
	w.stopManager()
	w.must(api.Delete(t.Context(), w.enginePod(v)))
	w.eventually("the engine to stop", func() bool { return w.engine(v) == nil })
	restore()
	restore()
	for _, node := range nodes {
		w.patch(w.storageNode(node), `{"spec":{"discardOrphans":null}}`)
	}

	// A keeper takes a change up, and frees both logs when it is deleted.
	w.kubelet.changes.holdAt(recode.StepCopied)
	w.patch(v, `{"spec":{"k":2,"reclaimPolicy":"Retain"}}`)
	w.awaitHeldChange()
	third := w.refresh(v).Change.To.ID
	w.must(api.Delete(t.Context(), v))
	keeper := newKeeper(v, &w.options)
	w.eventually("the volume to go", func() bool { return !w.exists(v) })
	w.awaitCondition(keeper, v1alpha1.ConditionCodeCurrent, "Copying")
	if keeper.Status.VolumeID != first.VolumeID || keeper.Status.Log.ID != next || keeper.Status.Change.To.ID != third {
		t.Fatalf("the keeper has %+v", keeper.Status)
	}
	w.verify(w.attachChanging(keeper, "n1"), 0)
	w.detach(keeper)
	w.must(api.Delete(t.Context(), keeper))
	w.awaitLogFreed(next, nodes...)
	w.awaitLogFreed(third, nodes...)
}

func TestAChangeKeepsTheKeyTheBackupsChainAndTheLogThatIsRead(t *testing.T) {
	w := newBackupWorld(t, 4, changingCodes)
	w.setPassphrase(userNamespace, firstWord)
	v := w.create(encryptedWith("key", newVolume("data", 2, 1)))
	old := currentNodes(v)
	log := w.attachChanging(v, "n0")
	w.write(log, 0)
	w.write(log, 1)

	release := w.holdRequests(storetest.Rule{Kind: storetest.Put})
	before := w.ask(v, "before")
	w.eventually("the backup's pod", func() bool { return len(w.backupPods()) == 1 })
	w.patch(v, `{"spec":{"r":2}}`)
	w.awaitCondition(v, v1alpha1.ConditionCodeCurrent, "Current")
	w.consistently("the backup reads the former log", func() bool {
		_, reads := logsOrdered(&w.backupPods()[0])
		return w.refresh(v).FormerLog != nil && reads == v.Status.VolumeID && w.holds(old[0], v)
	})
	release()
	w.awaitBackup(before, v1alpha1.BackupCompleted, "Completed")
	w.awaitLogFreed(v.Status.VolumeID, old...)

	w.awaitCurrent(v, w.setPassphrase(userNamespace, secondWord))
	w.write(log, 2)
	after := w.backUp(v, "after")
	w.expectContents(before, 0, 1)
	w.expectContents(after, 0, 1, 2)
	if uploaded := after.Status.UploadedBytes; uploaded > dataBytes*11/10 || after.Status.Volume.Code != "2+2 AccessOptimal" {
		t.Errorf("after %d bytes were written, a backup of %+v uploaded %d", dataBytes, after.Status.Volume, uploaded)
	}
}

func TestASwitchDoesNotPassAnEmptyVolumeForFormatted(t *testing.T) {
	w := newWorld(t, 4, changingCodes)
	v := w.create(newVolume("data", 2, 1))
	w.kubelet.changes.deviceless.Store(true)
	w.patch(v, `{"spec":{"r":2}}`)
	w.awaitCode(v, "2+2 AccessOptimal")
	if v.Status.Initialized {
		t.Fatal("a volume that was never written is initialized")
	}
}
