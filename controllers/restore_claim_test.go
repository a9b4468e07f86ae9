package controllers

import (
	"context"
	"slices"
	"testing"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// restoreClass makes a class of 2+1 volumes, after an edit if that is not nil.
func (w *restoreWorld) restoreClass(name string, edit func(*storagev1.StorageClass)) *storagev1.StorageClass {
	class := &storagev1.StorageClass{
		ObjectMeta: metav1.ObjectMeta{Name: name}, Provisioner: v1alpha1.DriverName, Parameters: map[string]string{"k": "2", "r": "1"},
	}
	if edit != nil {
		edit(class)
	}
	w.must(api.Create(w.Context(), class))
	w.Cleanup(func() { w.must(client.IgnoreNotFound(api.Delete(context.Background(), class))) })
	return class
}

func claimOfBackup(name, class, backup, size string) *corev1.PersistentVolumeClaim {
	claim := plainClaim(userNamespace, name)
	claim.Spec.StorageClassName, claim.Spec.Resources.Requests[corev1.ResourceStorage] = &class, resource.MustParse(size)
	claim.Spec.DataSourceRef = &corev1.TypedObjectReference{APIGroup: &v1alpha1.GroupVersion.Group, Kind: "VolumeBackup", Name: backup}
	return claim
}

func (w *restoreWorld) awaitVolumeOf(claim *corev1.PersistentVolumeClaim) (v *v1alpha1.CodedVolume) {
	w.Helper()
	w.eventually("a volume for claim "+claim.Name, func() bool {
		var err error
		v, err = find(w.Context(), api, operatorNamespace, provisionedName(claim), &v1alpha1.CodedVolume{})
		return v != nil && err == nil
	})
	return v
}

func (w *restoreWorld) pvOf(claim *corev1.PersistentVolumeClaim) *corev1.PersistentVolume {
	pv, err := find(w.Context(), api, "", provisionedName(claim), &corev1.PersistentVolume{})
	w.must(err)
	return pv
}

func (w *restoreWorld) awaitPVOf(claim *corev1.PersistentVolumeClaim) *corev1.PersistentVolume {
	w.Helper()
	w.eventually("a PV for claim "+claim.Name, func() bool { return w.pvOf(claim) != nil })
	return w.pvOf(claim)
}

func (w *restoreWorld) countVolumes() int {
	var volumes v1alpha1.CodedVolumeList
	w.must(api.List(w.Context(), &volumes))
	return len(volumes.Items)
}

func TestAClaimIsRestoredAndThenLikeAnyOther(t *testing.T) {
	w := withRepository(newWorld(t, 4))
	xfs := ext4Claim()
	xfs.Filesystem, xfs.SectorBytes = "xfs", 512
	w.store("monday", threeRegions, xfs)
	class := w.restoreClass("late", func(c *storagev1.StorageClass) {
		c.VolumeBindingMode, c.MountOptions = new(storagev1.VolumeBindingWaitForFirstConsumer), []string{"noatime"}
	})
	claim := claimOfBackup("data", class.Name, "monday", "400M")
	claim.Spec.AccessModes = []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOncePod}
	attributes := &storagev1.VolumeAttributesClass{
		ObjectMeta: metav1.ObjectMeta{GenerateName: "wider"}, DriverName: v1alpha1.DriverName, Parameters: map[string]string{"k": "3"},
	}
	w.must(api.Create(t.Context(), attributes))
	claim.Spec.VolumeAttributesClassName = &attributes.Name
	w.must(api.Create(t.Context(), claim))
	w.consistently("it waits for its first consumer", func() bool { return w.countVolumes() == 0 })

	w.repo.Proxy.Inject(stallLastRegion)
	w.patch(claim, `{"metadata":{"annotations":{%q:"n3"}}}`, selectedNodeAnnotation)
	v := w.awaitVolumeOf(claim)
	w.awaitSaying(claim, "Restoring", "% of the backup's 12Mi is restored")
	w.stopManager()
	if w.pvOf(claim) != nil {
		t.Fatal("half a volume has a PV")
	}
	w.repo.Proxy.Inject()
	w.must(api.Delete(t.Context(), w.enginePod(v)))
	w.startManager()

	pv := w.awaitPVOf(claim)
	w.awaitSaying(claim, "Restored", "all of its backup")
	w.eventually("the volume to be settled", func() bool {
		return w.refresh(v).Claim == "default/data" && !metav1.HasAnnotation(v.ObjectMeta, v1alpha1.ProvisioningForAnnotation)
	})
	want := corev1.PersistentVolumeSpec{
		Capacity: corev1.ResourceList{corev1.ResourceStorage: *resource.NewQuantity(400_003_072, resource.BinarySI)},
		PersistentVolumeSource: corev1.PersistentVolumeSource{
			CSI: &corev1.CSIPersistentVolumeSource{Driver: v1alpha1.DriverName, VolumeHandle: v.Status.VolumeID, FSType: "xfs"},
		},
		ClaimRef:    &corev1.ObjectReference{APIVersion: "v1", Kind: "PersistentVolumeClaim", Namespace: userNamespace, Name: "data", UID: claim.UID},
		AccessModes: claim.Spec.AccessModes, VolumeMode: claim.Spec.VolumeMode, StorageClassName: class.Name, MountOptions: class.MountOptions,
		PersistentVolumeReclaimPolicy: corev1.PersistentVolumeReclaimDelete, NodeAffinity: mountAffinity(), VolumeAttributesClassName: &attributes.Name,
	}
	if !equality.Semantic.DeepEqual(pv.Spec, want) || pv.Annotations[provisionedByAnnotation] != v1alpha1.DriverName || !slices.Contains(pv.Finalizers, provisionerFinalizer) {
		t.Errorf("the PV is %v", pv)
	}
	if v.Spec.K != 3 || v.Spec.R != 1 || v.Status.SectorSize != 512 || w.countVolumes() != 1 {
		t.Errorf("there are %d volumes, and the claim's is %+v", w.countVolumes(), v)
	}
	threeRegions.Check(t, w.attach(v, "n3"))
	_, err := w.driver.ControllerExpandVolume(t.Context(), &csipb.ControllerExpandVolumeRequest{
		VolumeId: v.Status.VolumeID, CapacityRange: &csipb.CapacityRange{RequiredBytes: 512 << 20},
	})
	w.must(err)
	w.detach(v)
	_, err = w.driver.DeleteVolume(t.Context(), &csipb.DeleteVolumeRequest{VolumeId: v.Status.VolumeID})
	w.must(err)
	w.awaitFreed(v)
}

func TestAVolumeThatIsBackedUpAndDeletedComesBackWithAnotherCode(t *testing.T) {
	vault := newBackupWorld(t, 4)
	w := &restoreWorld{world: vault.world}
	original := w.create(newVolume("data", 2, 2))
	w.write(w.attach(original, "n0"), 3)
	vault.backUp(original, "monday")
	w.detach(original)
	w.must(api.Delete(t.Context(), original))
	w.awaitFreed(original)

	claim := claimOfBackup("data", w.restoreClass("narrow", nil).Name, "monday", "64Mi")
	w.must(api.Create(t.Context(), claim))
	w.awaitPVOf(claim)
	log := w.attach(w.awaitVolumeOf(claim), "n1")
	if w.verify(log, 3); log.Status().LiveBytes != dataBytes {
		t.Errorf("the restored volume holds %d bytes", log.Status().LiveBytes)
	}
	vault.expectNoLeak()
}

func TestAClaimThatIsDeletedDuringItsRestoreLeavesNothing(t *testing.T) {
	w := withRepository(newWorld(t, 3))
	w.store("monday", threeRegions, ext4Claim())
	w.restoreClass("kept", func(c *storagev1.StorageClass) { c.ReclaimPolicy = new(corev1.PersistentVolumeReclaimRetain) })
	w.repo.Proxy.Inject(stallLastRegion)
	claim := claimOfBackup("data", "kept", "monday", "192Mi")
	w.must(api.Create(t.Context(), claim))
	v := w.awaitVolumeOf(claim)
	w.awaitProgress(v, 4<<20)
	engine := w.enginePod(v)

	w.stopManager()
	w.must(api.Delete(t.Context(), claim))
	w.eventually("the claim to go", func() bool { return !w.exists(claim) })
	w.startManager()
	w.awaitFreed(v)
	w.awaitNoLoan(v)
	if w.exists(engine) || w.pvOf(claim) != nil || w.countVolumes() != 0 {
		t.Error("an engine, a PV or a volume is left")
	}

	w.repo.Proxy.Inject()
	again := claimOfBackup("data", "kept", "monday", "192Mi")
	again.Spec.VolumeMode = new(corev1.PersistentVolumeBlock)
	w.must(api.Create(t.Context(), again))
	pv := w.awaitPVOf(again)
	if pv.Spec.PersistentVolumeReclaimPolicy != corev1.PersistentVolumeReclaimRetain || *pv.Spec.VolumeMode != corev1.PersistentVolumeBlock || pv.Spec.CSI.FSType != "" {
		t.Errorf("the PV is %v", pv)
	}
}

func TestAClaimThatCannotBeRestoredSaysWhy(t *testing.T) {
	w := withRepository(newWorld(t, 3))
	w.store("monday", threeRegions, ext4Claim())
	w.restoreClass("good", nil)
	w.restoreClass("foreign", func(c *storagev1.StorageClass) { c.Provisioner = "example.com/other" })
	w.restoreClass("mistyped", func(c *storagev1.StorageClass) { c.Parameters["kk"] = "4" })
	w.restoreClass("impossible", func(c *storagev1.StorageClass) { c.Parameters["r"] = "9" })
	w.restoreClass("xfs", func(c *storagev1.StorageClass) { c.Parameters["csi.storage.k8s.io/fstype"] = "xfs" })
	shared := claimOfBackup("shared", "good", "monday", "1Gi")
	shared.Spec.AccessModes = []corev1.PersistentVolumeAccessMode{corev1.ReadWriteMany}
	refusals := map[*corev1.PersistentVolumeClaim]obstacle{
		claimOfBackup("early", "good", "tuesday", "1Gi"):         {awaitingBackup, "has no VolumeBackup tuesday"},
		claimOfBackup("small", "good", "monday", "64Mi"):         {badBackup, "a volume of 192Mi"},
		claimOfBackup("xfs", "xfs", "monday", "1Gi"):             {badBackup, "fsType is ext4"},
		claimOfBackup("classless", "", "monday", "1Gi"):          {badClaim, "needs a StorageClass"},
		claimOfBackup("unknown", "none", "monday", "1Gi"):        {badClaim, "no StorageClass none"},
		claimOfBackup("foreign", "foreign", "monday", "1Gi"):     {badClaim, "example.com/other"},
		claimOfBackup("mistyped", "mistyped", "monday", "1Gi"):   {badClaim, "parameter kk"},
		claimOfBackup("too-wide", "impossible", "monday", "1Gi"): {badClaim, "AccessOptimal takes"},
		shared: {badClaim, "is not offered"},
	}
	for claim := range refusals {
		w.must(api.Create(t.Context(), claim))
	}
	for claim, want := range refusals {
		w.awaitSaying(claim, string(want.reason), want.message)
	}
	if w.countVolumes() != 0 {
		t.Error("a claim that is refused has a volume")
	}

	wide := w.restoreClass("wide", func(c *storagev1.StorageClass) { c.Parameters["k"] = "8" })
	claim := claimOfBackup("waiting", "wide", "monday", "192Mi")
	w.must(api.Create(t.Context(), claim))
	w.awaitSaying(claim, "TooFewNodes", "9")
	w.must(api.Delete(t.Context(), wide))
	w.restoreClass("wide", nil)
	w.awaitPVOf(claim)
}

// The manual warns of this.
func TestKubernetesDropsABackupThatIsOnlyADataSource(t *testing.T) {
	claim := plainClaim(userNamespace, "data")
	claim.Spec.DataSource = &corev1.TypedLocalObjectReference{APIGroup: &v1alpha1.GroupVersion.Group, Kind: "VolumeBackup", Name: "monday"}
	if err := api.Create(t.Context(), claim, client.DryRunAll); err != nil || claim.Spec.DataSource != nil || awaitsBackup(claim) {
		t.Errorf("the claim is %v: error %v", claim.Spec, err)
	}
}
