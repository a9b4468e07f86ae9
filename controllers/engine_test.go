package controllers

import (
	"context"
	"testing"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	storagev1 "k8s.io/api/storage/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

func TestConsumerMoves(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	pod := w.consumer(v, "app", "n0", true)
	w.write(w.attach(v, "n0"), 0)
	first := w.engine(v).orders
	if !first.Format || !v.Status.Initialized {
		t.Errorf("the first engine formats: %t; initialized: %t", first.Format, v.Status.Initialized)
	}
	w.eventually("the engine to be protected", func() bool {
		budget, err := find(t.Context(), api, operatorNamespace, engineSecret(v.Status.VolumeID), &policyv1.PodDisruptionBudget{})
		return err == nil && budget != nil && budget.Spec.MinAvailable.IntVal == 1
	})

	_, err := w.driver.ControllerPublishVolume(t.Context(), &csipb.ControllerPublishVolumeRequest{
		VolumeId: v.Status.VolumeID, NodeId: "n1", VolumeCapability: mountAccess,
	})
	if status.Code(err) != codes.FailedPrecondition {
		t.Errorf("attaching to a second node: %v", err)
	}

	w.eventually("the engine to know of its consumer", func() bool { return !ordersOf(w.enginePod(v)).Abandoned })
	w.must(api.Delete(t.Context(), pod))
	w.eventually("the engine to know that it has none", func() bool { return ordersOf(w.enginePod(v)).Abandoned })
	w.detach(v)
	w.verify(w.attach(v, "n1"), 0)
	if second := w.engine(v); second.node != "n1" || second.orders.Format || second.orders.MinEpoch <= first.MaxEpoch {
		t.Errorf("the second engine runs on %s with %+v, after %+v", second.node, second.orders, first)
	}
}

func TestConsumersAreThoseOfEveryPVThatIsNotReleased(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	pv := w.bindElsewhere(v)
	w.consumer(newVolume(pv.Spec.ClaimRef.Name, 0, 0), "app", "n0", true)
	w.attach(v, "n0")
	w.eventually("the engine to know of its consumer", func() bool { return !ordersOf(w.enginePod(v)).Abandoned })
	w.must(api.Status().Patch(t.Context(), pv, mergePatch(`{"status":{"phase":"Released"}}`)))
	w.eventually("the engine to know that it has none", func() bool { return ordersOf(w.enginePod(v)).Abandoned })
}

func TestDeadEngineRestartsItsConsumer(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	controlled, bare, elsewhere := w.consumer(v, "app", "n0", true), w.consumer(v, "bare", "n0", false), w.consumer(v, "waiting", "n1", true)
	w.write(w.attach(v, "n0"), 0)

	for _, end := range []func(*corev1.Pod) error{
		func(pod *corev1.Pod) error {
			return api.Status().Patch(t.Context(), pod, mergePatch(`{"status":{"phase":"Failed"}}`))
		},
		func(pod *corev1.Pod) error { return api.Delete(t.Context(), pod) },
	} {
		dead := w.enginePod(v)
		w.must(end(dead))
		w.eventually("a new engine", func() bool {
			engine := w.refresh(v).Attachment
			return engine != nil && engine.Ready && engine.Pod != dead.Name
		})
		if w.exists(controlled) || w.exists(dead) || !w.exists(bare) || !w.exists(elsewhere) {
			t.Fatal("the wrong pods are left")
		}
		w.verify(w.engine(v).volume, 0)
		controlled = w.consumer(v, "app", "n0", true)
		w.consistently("the new consumer stays", func() bool { return w.exists(controlled) })
	}
	w.awaitEvent("bare", "VolumeFailed")
}

func TestEngineThatWasNeverSeenReadyRestartsOnlyWhoMounted(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	mounted, waiting := w.consumer(v, "mounted", "n0", true), w.consumer(v, "waiting", "n0", true)
	w.attach(v, "n0")
	w.stopManager()
	w.must(api.Status().Patch(t.Context(), mounted, mergePatch(`{"status":{"phase":"Running"}}`)))
	w.must(api.Status().Patch(t.Context(), v, mergePatch(`{"status":{"attachment":{"ready":false}}}`)))
	dead := w.enginePod(v)
	w.must(api.Delete(t.Context(), dead))
	w.startManager()
	w.eventually("a new engine", func() bool {
		engine := w.refresh(v).Attachment
		return engine != nil && engine.Ready && engine.Pod != dead.Name
	})
	if w.exists(mounted) || !w.exists(waiting) {
		t.Error("the wrong pods are left")
	}
}

func TestFailover(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	controlled, bare := w.consumer(v, "app", "n0", true), w.consumer(v, "bare", "n0", false)
	attachment := &storagev1.VolumeAttachment{
		ObjectMeta: metav1.ObjectMeta{Name: "csi-1"},
		Spec: storagev1.VolumeAttachmentSpec{
			Attacher: v1alpha1.DriverName, NodeName: "n0",
			Source: storagev1.VolumeAttachmentSource{PersistentVolumeName: new("codedvolume-" + v.Status.VolumeID)},
		},
	}
	w.must(api.Create(t.Context(), attachment))
	cutOff := w.attach(v, "n0")
	w.write(cutOff, 0)
	untouched := func() bool { return w.exists(controlled) && w.exists(attachment) }

	w.kubelet.setDown("n0", true)
	w.must(api.Status().Patch(t.Context(), node("n0"), mergePatch(
		`{"status":{"conditions":[{"type":"Ready","status":"Unknown"}],"volumesInUse":["another","kubernetes.io/csi/codedvolume.io^%s"]}}`,
		v.Status.VolumeID)))
	w.awaitEvent("bare", "NodeUnreachable")
	w.consistently("a bare pod holds the volume", untouched)

	w.stopManager()
	w.must(api.Delete(t.Context(), bare))
	w.options.Failover = false
	w.startManager()
	w.consistently("failover can be turned off", untouched)

	w.stopManager()
	w.options.Failover = true
	w.startManager()
	w.eventually("the failover", func() bool { return !w.exists(controlled) && !w.exists(bare) && !w.exists(attachment) })
	var lost corev1.Node
	if w.get("", "n0", &lost); len(lost.Status.VolumesInUse) != 1 || lost.Status.VolumesInUse[0] != "another" {
		t.Errorf("the node still uses %v", lost.Status.VolumesInUse)
	}
	w.detach(v)
	successor := w.attach(v, "n1")

	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	if cutOff.WriteAt(ctx, pattern(9), 0) == nil && cutOff.Flush(ctx) == nil {
		t.Error("the old engine's flush succeeded")
	}
	w.write(successor, 1)
	w.verify(successor, 0, 1)
}
