package controllers

import (
	"testing"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
)

// provisionBound does what the external provisioner would for a new claim, up to the PV. Secret may be "", and source nil.
func (w *world) provisionBound(claim *corev1.PersistentVolumeClaim, secret string, source *csipb.VolumeContentSource) *v1alpha1.CodedVolume {
	w.Helper()
	w.must(api.Create(w.Context(), claim))
	v := &v1alpha1.CodedVolume{ObjectMeta: metav1.ObjectMeta{Namespace: operatorNamespace, Name: provisionedName(claim)}}
	parameters := map[string]string{"k": "2", "r": "1", "csi.storage.k8s.io/pvc/namespace": claim.Namespace, "csi.storage.k8s.io/pvc/name": claim.Name}
	if secret != "" {
		parameters["encryption.secretName"] = secret
	}
	_, err := w.driver.CreateVolume(w.Context(), &csipb.CreateVolumeRequest{
		Name: v.Name, Parameters: parameters, VolumeContentSource: source,
		VolumeCapabilities: []*csipb.VolumeCapability{mountAccess}, CapacityRange: &csipb.CapacityRange{RequiredBytes: 64 << 20},
	})
	w.must(err)
	w.refresh(v)
	pv := newPV(v)
	pv.Name, pv.Spec.ClaimRef.Namespace, pv.Spec.ClaimRef.Name, pv.Spec.ClaimRef.UID = v.Name, claim.Namespace, claim.Name, claim.UID
	w.must(api.Create(w.Context(), pv))
	w.patch(claim, `{"spec":{"volumeName":%q}}`, pv.Name)
	return v
}

// rebind gives a PV to a new claim, as an administrator would.
func (w *world) rebind(pvName, namespace string) *corev1.PersistentVolumeClaim {
	w.Helper()
	claim := plainClaim(namespace, "rebound")
	claim.Spec.VolumeName = pvName
	w.must(api.Create(w.Context(), claim))
	w.patch(&corev1.PersistentVolume{ObjectMeta: metav1.ObjectMeta{Name: pvName}},
		`{"spec":{"claimRef":{"namespace":%q,"name":%q,"uid":%q}}}`, namespace, claim.Name, claim.UID)
	return claim
}

func TestAClaimsVolumeTakesOnlyItsOwnNamespacesSecret(t *testing.T) {
	w := newWorld(t, 3)
	ours, theirs := w.newNamespace().Name, w.newNamespace().Name
	w.setSecret(operatorNamespace, "data-key", v1alpha1.PassphraseKey, firstWord)
	claim := plainClaim(ours, "data")
	v := w.provisionBound(claim, "${pvc.name}-key", nil)
	w.awaitLockedOut(v, secretMissing, "Secret "+ours+"/data-key does not exist")
	w.setSecret(ours, "data-key", v1alpha1.PassphraseKey, firstWord)
	log := w.attach(v, "n0")
	w.write(log, 0)
	marker := w.writeMarker(log, "hidden")
	handle := w.snapshot(v, "kept")
	w.putAway(v)

	// The snapshot outlives the claim, and a class that names no Secret gives no plain copy of it.
	w.must(api.Delete(t.Context(), claim))
	w.eventually("the claim to go", func() bool { return w.refresh(v).FormerClaim != "" })
	restored := w.provisionBound(plainClaim(ours, "restored"), "", &csipb.VolumeContentSource{
		Type: &csipb.VolumeContentSource_Snapshot{Snapshot: &csipb.VolumeContentSource_SnapshotSource{SnapshotId: handle}},
	})
	if w.verify(w.attach(restored, "n1"), 0); !encrypted(restored) || w.stores(marker) {
		t.Error("the copy is not encrypted")
	}
	w.deleteSnapshot(handle)
	w.awaitIdle(v, 0)

	// Another namespace that is given the volume, even with its engine running, must know the passphrase.
	w.rebind(v.Name, ours)
	w.attach(v, "n0")
	w.setSecret(theirs, "data-key", v1alpha1.PassphraseKey, secondWord)
	w.rebind(v.Name, theirs)
	w.awaitCondition(v, v1alpha1.ConditionPassphraseCurrent, string(wrongPassphrase))
	w.detach(v)
	w.contains(w.awaitCondition(v, v1alpha1.ConditionReady, string(wrongPassphrase)), "Secret "+theirs+"/data-key is wrong")
	w.awaitLockedOut(v, wrongPassphrase, "is kept in Secret")
	w.setSecret(theirs, "data-key", v1alpha1.PassphraseKey, firstWord)
	w.verify(w.attach(v, "n2"), 0)
}

func TestARetainedVolumeStaysEncrypted(t *testing.T) {
	w := newWorld(t, 4)
	secret := w.setPassphrase(userNamespace, firstWord)
	w.setPassphrase(operatorNamespace, firstWord)
	v := encryptedWith("key", newVolume("data", 2, 2))
	v.Spec.ReclaimPolicy = v1alpha1.ReclaimRetain
	w.write(w.attach(w.create(v), "n0"), 0)
	w.putAway(v)
	w.must(api.Delete(t.Context(), secret))
	w.must(api.Delete(t.Context(), v))
	keeper := w.awaitKeeper(v)
	w.contains(w.awaitCondition(keeper, v1alpha1.ConditionPassphraseCurrent, string(secretMissing)), "Secret default/key does not exist")
	w.askFor(keeper, "n1")
	w.awaitLockedOut(keeper, secretMissing, "bind its PV to a claim")

	tenant := w.newNamespace().Name
	w.setPassphrase(tenant, firstWord)
	claim := w.rebind(pvName(v), tenant)
	w.verify(w.attach(keeper, "n1"), 0)
	w.putAway(keeper)
	w.must(api.Delete(t.Context(), claim))

	heir := heirOf(v)
	w.must(api.Create(t.Context(), heir))
	w.awaitLockedOut(heir, "CannotAdopt", "they are encrypted")
	w.must(api.Delete(t.Context(), heir))
	w.eventually("the mistaken heir to go", func() bool { return !w.exists(heir) })
	w.setPassphrase(userNamespace, firstWord)
	heir = encryptedWith("key", heirOf(v))
	w.must(api.Create(t.Context(), heir))
	w.awaitPhase(heir, v1alpha1.PhaseHealthy)
	w.verify(w.attach(heir, "n2"), 0)
}

func TestACopyCanTurnEncryptionOnAndNeverOff(t *testing.T) {
	w := newWorld(t, 4)
	plain := w.create(newVolume("plain", 2, 2))
	w.write(w.attach(plain, "n0"), 0)
	secret := w.setPassphrase(userNamespace, firstWord)
	source := w.create(encryptedWith("key", copyOf(plain, "source")))
	marker := w.writeMarker(w.attach(source, "n1"), "hidden")

	bare := copyOf(source, "bare")
	w.must(api.Create(t.Context(), bare))
	w.awaitLockedOut(bare, v1alpha1.ReasonBadSource, "the source is encrypted, and so must the copy be")

	// The source's engine can take the snapshot, but its passphrase is not lent on.
	w.must(api.Delete(t.Context(), secret))
	w.setSecret(userNamespace, "other", v1alpha1.PassphraseKey, secondWord)
	clone := encryptedWith("other", copyOf(source, "clone"))
	w.must(api.Create(t.Context(), clone))
	w.awaitLockedOut(clone, secretMissing, "the source is encrypted, and Secret default/key does not exist")
	w.setPassphrase(userNamespace, firstWord)
	w.awaitCondition(clone, v1alpha1.ConditionReady, "Serving")
	w.verify(w.attach(clone, "n2"), 0)
	w.eventually("the source's passphrase to leave the loan", func() bool { return w.loanOf(clone).Data[handoff.SourcePassphraseFile] == nil })
	if string(w.loanOf(clone).Data[handoff.PassphraseFile]) != secondWord || w.stores(marker) {
		t.Error("the clone is not encrypted under its own passphrase")
	}
}
