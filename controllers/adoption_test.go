package controllers

import (
	"testing"
	"time"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/envtest"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// forget takes a volume from the API server while the manager is not looking.
func (w *world) forget(v *v1alpha1.CodedVolume) {
	w.Helper()
	w.stopManager()
	w.patch(v, `{"metadata":{"finalizers":null}}`)
	w.must(api.Delete(w.Context(), v))
	w.startManager()
	w.awaitOrphans(v)
}

func (w *world) awaitOrphans(v *v1alpha1.CodedVolume) {
	w.Helper()
	w.eventually("the volume to go", func() bool { return !w.exists(v) })
	for _, node := range currentNodes(v) {
		w.eventually("an orphan on "+node, func() bool {
			status := w.storageNode(node).Status
			if len(status.Tombstones) > 0 || !w.holds(node, v) {
				w.Fatalf("the shard on %s is freed", node)
			}
			return len(status.Orphans) == 1
		})
	}
}

func heirOf(v *v1alpha1.CodedVolume) *v1alpha1.CodedVolume {
	heir := newVolume(v.Name, v.Spec.K, v.Spec.R)
	heir.Namespace, heir.Labels = v.Namespace, v.Labels
	heir.Annotations = map[string]string{v1alpha1.AdoptAnnotation: v.Status.VolumeID}
	return heir
}

func (w *world) awaitFreed(v *v1alpha1.CodedVolume) {
	w.Helper()
	w.eventually("the volume and its shards to go", func() bool { return !w.exists(v) && !w.holds(v.Status.Shards[0].Node, v) })
}

// bindElsewhere makes a PV of the volume that somebody's claim is bound to.
func (w *world) bindElsewhere(v *v1alpha1.CodedVolume) *corev1.PersistentVolume {
	w.Helper()
	pv := newPV(v)
	pv.Name, pv.Spec.ClaimRef.Namespace, pv.Spec.ClaimRef.Name = "theirs", userNamespace, "theirs"
	pv.Spec.ClaimRef.UID = "theirs"
	w.must(api.Create(w.Context(), pv))
	w.must(api.Status().Patch(w.Context(), pv, mergePatch(`{"status":{"phase":"Bound"}}`)))
	return pv
}

func dynamicVolume(namespace string) *v1alpha1.CodedVolume {
	v := newVolume("pvc-1", 2, 2)
	v.Namespace, v.Labels = namespace, map[string]string{v1alpha1.DynamicLabel: "true"}
	return v
}

func TestOrphansAreKeptAndAdopted(t *testing.T) {
	w := newWorld(t, 4)
	v, unwanted := w.create(newVolume("data", 2, 2)), w.create(newVolume("unwanted", 2, 2))
	w.write(w.attach(v, "n0"), 0)
	w.detach(v)
	w.eventually("the engine to stop", func() bool {
		secret, err := find(t.Context(), api, operatorNamespace, engineSecret(v.Status.VolumeID), &corev1.Secret{})
		return secret == nil && err == nil
	})

	w.stopManager()
	for _, lost := range []*v1alpha1.CodedVolume{v, unwanted} {
		w.patch(lost, `{"metadata":{"finalizers":null}}`)
		w.must(api.Delete(t.Context(), lost))
	}
	w.startManager()
	w.eventually("orphans", func() bool { return len(w.storageNode("n1").Status.Orphans) == 2 })

	adopter := func(namespace string, k int32) *v1alpha1.CodedVolume {
		a := newVolume("data", k, 2)
		a.Namespace, a.Annotations = namespace, map[string]string{v1alpha1.AdoptAnnotation: v.Status.VolumeID}
		w.must(api.Create(t.Context(), a))
		return a
	}
	w.contains(w.awaitCondition(adopter("kube-public", 2), v1alpha1.ConditionReady, "CannotAdopt"), "0 are in reach under the name kube-public/data")
	mistyped := adopter(userNamespace, 3)
	w.contains(w.awaitCondition(mistyped, v1alpha1.ConditionReady, "CannotAdopt"), "2+2 AccessOptimal")
	w.must(api.Delete(t.Context(), mistyped))
	w.eventually("the mistyped volume to go", func() bool { return !w.exists(mistyped) })

	w.kubelet.setDown("n3", true)
	heir := adopter(userNamespace, 2)
	w.eventually("three shards", func() bool { return w.refresh(heir).ReadyShards == "3/4" })
	w.kubelet.setDown("n3", false)
	w.awaitPhase(heir, v1alpha1.PhaseHealthy)
	w.verify(w.attach(heir, "n1"), 0)
	if w.engine(heir).orders.Format {
		t.Error("an adopted volume was to be formatted")
	}

	w.patch(w.storageNode("n1"), `{"spec":{"discardOrphans":[%q,%q]}}`, unwanted.Status.VolumeID, heir.Status.VolumeID)
	w.eventually("the orphan to go", func() bool { return !w.holds("n1", unwanted) })
	w.consistently("nothing else goes", func() bool { return w.holds("n1", heir) && w.holds("n2", unwanted) })
}

func TestDeletingTheCRDFreesNothing(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	w.reinstallAfter(w.deleteCRD())
	w.awaitOrphans(v)
	heir := w.create(heirOf(v))
	if w.attach(heir, "n0"); !w.engine(heir).orders.Format {
		t.Error("a volume that was never used is to get no filesystem")
	}
}

func (w *world) deleteCRD() *metav1.PartialObjectMetadata {
	crd := &metav1.PartialObjectMetadata{
		TypeMeta:   metav1.TypeMeta{APIVersion: "apiextensions.k8s.io/v1", Kind: "CustomResourceDefinition"},
		ObjectMeta: metav1.ObjectMeta{Name: "codedvolumes.codedvolume.io"},
	}
	w.get("", crd.Name, crd)
	w.must(api.Delete(w.Context(), crd.DeepCopy()))
	return crd
}

func (w *world) reinstallAfter(crd *metav1.PartialObjectMetadata) {
	w.eventually("the CRD to go", func() bool { return !w.exists(crd) })
	w.stopManager()
	_, err := envtest.InstallCRDs(adminConfig, envtest.CRDInstallOptions{Paths: []string{"../config/crd"}, MaxTime: patience})
	w.must(err)
	w.startManager()
}

// The API server keeps the objects of a CRD that was forced out, and shows them again, still deleted, under the next.
func TestForcingOutTheCRDAndInstallingAgainFreesNothing(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	w.stopManager()
	crd := w.deleteCRD()
	w.eventually("the volume to be deleted", func() bool { return w.refresh(v) != nil && deleting(v) })
	w.patch(crd, `{"metadata":{"finalizers":null}}`)
	w.reinstallAfter(crd)
	w.awaitOrphans(v)
	w.create(heirOf(v))
}

func TestAVolumeOfAnEarlierInstallationsNamespaceIsNotFreed(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(dynamicVolume("kube-public"))
	w.must(api.Delete(t.Context(), v))
	w.awaitOrphans(v)
}

func TestDeletionWaitsForEveryClaimThatIsBoundToTheVolume(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	pv := w.bindElsewhere(v)
	w.consistently("the PV keeps its claim", func() bool {
		w.patch(v, `{"metadata":{"labels":{"wake":"%d"}}}`, time.Now().UnixNano())
		w.get("", pv.Name, pv)
		return pv.Spec.ClaimRef.UID == "theirs"
	})
	w.must(api.Delete(t.Context(), v))
	w.eventually("the claim to be named", func() bool {
		w.refresh(v)
		return readyMessage(v) == "the volume is deleted once nothing uses it: it waits for PersistentVolumeClaim default/theirs"
	})
	w.must(api.Status().Patch(t.Context(), pv, mergePatch(`{"status":{"phase":"Released"}}`)))
	w.awaitFreed(v)
}

func TestAMistakenAdoptionCanBeUndone(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	w.write(w.attach(v, "n0"), 0)
	handle := w.snapshot(v, "kept")
	w.detach(v)
	w.forget(v)

	mistaken := heirOf(v)
	mistaken.Spec.VolumeMode = corev1.PersistentVolumeBlock
	w.create(mistaken)
	w.awaitIdle(mistaken, 1)
	w.must(api.Delete(t.Context(), mistaken))
	w.awaitOrphans(mistaken)

	// The next claim must not take its mode from the PV that is on its way out.
	var pv corev1.PersistentVolume
	w.get("", "codedvolume-"+v.Status.VolumeID, &pv)
	heir := heirOf(v)
	w.must(api.Create(t.Context(), heir))
	w.awaitCondition(heir, v1alpha1.ConditionReady, "Binding")
	w.consistently("there is no claim", func() bool {
		claim, err := find(t.Context(), api, v.Namespace, v.Name, &corev1.PersistentVolumeClaim{})
		return claim == nil && err == nil
	})
	w.patch(&pv, `{"metadata":{"finalizers":null}}`)
	w.awaitCondition(heir, v1alpha1.ConditionReady, "Serving")
	w.verify(w.attach(heir, "n1"), 0)
	w.deleteSnapshot(handle)
	w.detach(heir)

	w.patch(heir, `{"metadata":{"annotations":{%q:null}}}`, v1alpha1.AdoptAnnotation)
	w.must(api.Delete(t.Context(), heir))
	w.awaitFreed(heir)
}

func TestAnAdoptedVolumeOfAClaimIsFreedOnlyThroughThatClaim(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(dynamicVolume(operatorNamespace))
	pv := w.bindElsewhere(v)
	w.forget(v)
	mistaken := w.create(heirOf(v))
	w.must(api.Delete(t.Context(), mistaken))
	w.awaitOrphans(mistaken)

	heir := w.create(heirOf(v))
	w.must(api.Status().Patch(t.Context(), pv, mergePatch(`{"status":{"phase":"Released"}}`)))
	_, err := w.driver.DeleteVolume(t.Context(), &csipb.DeleteVolumeRequest{VolumeId: v.Status.VolumeID})
	w.must(err)
	w.awaitFreed(heir)
}

func TestAdoptionLeavesAMountedVolumeItsEngine(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	log, pod := w.attach(v, "n0"), w.enginePod(v)
	w.must(api.Status().Patch(t.Context(), node("n0"), mergePatch(
		`{"status":{"volumesAttached":[{"name":"kubernetes.io/csi/codedvolume.io^%s","devicePath":""}]}}`, v.Status.VolumeID)))
	w.forget(v)

	heir := heirOf(v)
	w.must(api.Create(t.Context(), heir))
	w.eventually("a refusal", func() bool {
		if w.refresh(heir).VolumeID != "" || !w.exists(pod) {
			t.Fatal("the volume was taken from under its mount")
		}
		return readyMessage(heir) != ""
	})
	w.contains(readyMessage(heir), "still attached to node n0")
	w.write(log, 0)

	w.must(api.Status().Patch(t.Context(), node("n0"), mergePatch(`{"status":{"volumesAttached":null}}`)))
	w.awaitCondition(heir, v1alpha1.ConditionReady, "Serving")
	w.verify(w.attach(heir, "n1"), 0)
}
