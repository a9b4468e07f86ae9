package controllers

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// No pattern would tell these from any other word.
const firstWord, secondWord, thirdWord = "aardvarkaardvark", "bumblebeebumblebee", "cormorantcormorant"

// setSecret makes or replaces a Secret. Its keys and values alternate.
func (w *world) setSecret(namespace, name string, data ...string) *corev1.Secret {
	w.Helper()
	secret := &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: name}, Data: map[string][]byte{}}
	for i := 0; i < len(data); i += 2 {
		secret.Data[data[i]] = []byte(data[i+1])
	}
	if err := api.Update(w.Context(), secret); client.IgnoreNotFound(err) != nil {
		w.Fatal(err)
	} else if err != nil {
		w.must(api.Create(w.Context(), secret))
	}
	return secret
}

func (w *world) setPassphrase(namespace, passphrase string) *corev1.Secret {
	w.Helper()
	return w.setSecret(namespace, "key", v1alpha1.PassphraseKey, passphrase)
}

func encryptedWith(secret string, v *v1alpha1.CodedVolume) *v1alpha1.CodedVolume {
	v.Spec.Encryption = &v1alpha1.Encryption{SecretName: secret}
	return v
}

func (w *world) loanOf(v *v1alpha1.CodedVolume) *corev1.Secret {
	w.Helper()
	loan, err := find(w.Context(), api, operatorNamespace, loanSecret(v.Status.VolumeID), &corev1.Secret{})
	w.must(err)
	return loan
}

// putAway detaches a volume, and waits until the operator has no copy of its passphrase.
func (w *world) putAway(v *v1alpha1.CodedVolume) {
	w.Helper()
	w.detach(v)
	w.eventually("the engine and the loan to go", func() bool { return w.refresh(v).Attachment == nil && w.loanOf(v) == nil })
}

// askFor requests a volume on a node, as an attacher does whose call then times out.
func (w *world) askFor(v *v1alpha1.CodedVolume, node string) {
	w.Helper()
	w.must(api.Status().Patch(w.Context(), v, mergePatch(`{"status":{"requestedNode":%q}}`, node)))
}

func (w *world) awaitLockedOut(v *v1alpha1.CodedVolume, reason policy.Reason, words string) {
	w.Helper()
	w.eventually(fmt.Sprintf("%s to say %q", reason, words), func() bool {
		return strings.Contains(w.awaitCondition(v, v1alpha1.ConditionReady, string(reason)), words)
	})
	if v.Status.Attachment != nil {
		w.Fatalf("a volume that is locked has the engine %+v", v.Status.Attachment)
	}
}

// awaitCurrent waits until the status says that only a Secret's passphrase opens the volume.
func (w *world) awaitCurrent(v *v1alpha1.CodedVolume, secret *corev1.Secret) {
	w.Helper()
	w.eventually("the passphrase to be current", func() bool {
		return w.refresh(v).SecretVersion == secret.ResourceVersion && meta.IsStatusConditionTrue(v.Status.Conditions, v1alpha1.ConditionPassphraseCurrent)
	})
}

// stores reports whether any file of any agent has some bytes.
func (w *world) stores(marker []byte) (found bool) {
	w.Helper()
	dirs, err := filepath.Glob(filepath.Join(w.kubelet.dir, "n*"))
	w.must(err)
	for _, dir := range dirs {
		w.must(filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.Type().IsRegular() {
				var content []byte
				content, err = os.ReadFile(path)
				found = found || bytes.Contains(content, marker)
			}
			if errors.Is(err, fs.ErrNotExist) {
				return nil // Its agent has just freed it.
			}
			return err
		}))
	}
	return found
}

// writeMarker flushes a word once through the journal, and once in a record.
func (w *world) writeMarker(log *volume.Volume, word string) []byte {
	w.Helper()
	marker := []byte(strings.Repeat(word, 64)[:64])
	for _, size := range []int{1 << 20, 4096} {
		w.must(log.WriteAt(w.Context(), bytes.Repeat(marker, size/len(marker)), 48<<20))
		w.must(log.Flush(w.Context()))
	}
	return marker
}

// checkNothingLeaks looks for passphrases wherever people look who may read no Secret.
func (w *world) checkNothingLeaks(passphrases ...string) {
	w.Helper()
	sh := w.shell()
	places, _ := sh.bundle("")
	places["objects"] = sh.run("kubectl get pods,events,codedvolumes,pv,pvc --all-namespaces --output json", `"--key-dir"`)
	places["the engines' log"] = w.kubelet.engineLog.String()
	for _, passphrase := range passphrases {
		for _, form := range []string{
			passphrase, base64.RawStdEncoding.EncodeToString([]byte(passphrase))[:16], fmt.Sprintf("%x", passphrase), fmt.Sprintf("%.6x", sha256.Sum256([]byte(passphrase))),
		} {
			for name, text := range places {
				if strings.Contains(text, form) {
					w.Errorf("%s has the passphrase %s, as %s", name, passphrase, form)
				}
			}
		}
	}
}

func TestAnEncryptedVolumeHidesItsBytesAndIsRepairedWithNoSecret(t *testing.T) {
	w := newWorld(t, 7)
	if plain := w.create(newVolume("plain", 2, 2)); !w.stores(w.writeMarker(w.attach(plain, "n0"), "visible")) {
		t.Fatal("the search misses the marker in a volume that is not encrypted")
	}
	secret := w.setPassphrase(userNamespace, firstWord)
	v := w.create(encryptedWith("key", newVolume("data", 4, 2)))
	lost, spare := v.Status.Shards[1].Node, w.spare(v)
	log := w.attach(v, spare)
	w.write(log, 0)
	marker := w.writeMarker(log, "hidden")

	w.must(api.Delete(t.Context(), secret))
	w.contains(w.awaitCondition(v, v1alpha1.ConditionPassphraseCurrent, string(secretMissing)), "serves only until the volume is detached")
	w.write(log, 1)
	if w.awaitCondition(v, v1alpha1.ConditionReady, "Serving"); w.engine(v).volume != log {
		t.Fatal("the engine was replaced")
	}
	// The copy may be the last, so it outlives the engine. It serves no other, and a wrong Secret does not replace it.
	w.detach(v)
	w.awaitLockedOut(v, secretMissing, "is kept in Secret "+operatorNamespace+"/"+loanSecret(v.Status.VolumeID))
	secret = w.setPassphrase(userNamespace, secondWord)
	w.askFor(v, spare)
	w.awaitLockedOut(v, wrongPassphrase, "is kept in Secret")
	w.askFor(v, "")
	w.must(api.Delete(t.Context(), secret))
	kept := string(w.loanOf(v).Data[v1alpha1.PassphraseKey])

	w.kubelet.setDown(lost, true)
	w.patch(v, `{"spec":{"repairDelay":"1s"}}`)
	repair := w.awaitRepair(v, 1, spare)
	if ratio := float64(repair.BytesTransferred) / float64(repair.BytesRebuilt); repair.Method != v1alpha1.RepairMSR ||
		repair.BytesRebuilt < 2*dataBytes/4 || ratio > 2.5*1.05 {
		t.Errorf("last repair: %+v", repair)
	}
	if w.stores(marker) || w.stores([]byte(firstWord)) {
		t.Error("an agent has the marker or the passphrase")
	}
	w.setPassphrase(userNamespace, kept)
	w.eventually("the copy to go", func() bool { return w.loanOf(v) == nil })
	w.verifyWithout(v, []int{0, 2}, 0, 1)
}

func TestTrialsOfPassphrasesHoldUpNoOtherVolume(t *testing.T) {
	w := newWorld(t, 3)
	secret := w.setPassphrase(userNamespace, firstWord)
	v, plain := w.create(encryptedWith("key", newVolume("data", 2, 1))), w.create(newVolume("plain", 2, 1))
	log := w.attach(v, "n0")
	w.write(log, 0)
	w.awaitCurrent(v, secret)

	w.stopManager()
	trialTurn.Lock()
	release := sync.OnceFunc(trialTurn.Unlock)
	defer release()
	w.startManager()
	w.write(w.attach(plain, "n1"), 0)
	// Only a reconcile that does not wait for its trial can grow the volume.
	w.patch(v, `{"spec":{"size":"2Gi"}}`)
	w.eventually("the volume to grow", func() bool { return w.refresh(v).Size.String() == "2Gi" })
	release()
	w.awaitCurrent(v, w.setPassphrase(userNamespace, secondWord))
	if w.write(log, 1); w.engine(v).volume != log {
		t.Error("the engine was replaced")
	}
}

func TestAVolumeWaitsForTheRightPassphraseAndIsDeletedWithNone(t *testing.T) {
	w := newWorld(t, 4)
	v := encryptedWith("key", newVolume("data", 2, 2))
	w.must(api.Create(t.Context(), v))
	w.awaitLockedOut(v, secretMissing, "Secret default/key does not exist: create it")
	consumer := w.consumer(v, "app", "n0", true)
	w.askFor(v, "n0")
	w.awaitEvent("data", string(secretMissing))
	w.awaitEvent("app", string(secretMissing))
	w.setSecret(userNamespace, "key", "password", firstWord)
	w.awaitLockedOut(v, secretInvalid, `has no key "passphrase"`)
	w.setPassphrase(userNamespace, "\n")
	w.awaitLockedOut(v, secretInvalid, "the passphrase is empty")
	if v.Status.GrantedEpoch != 0 || v.Status.Initialized {
		t.Fatal("an engine was started with no passphrase")
	}
	w.setPassphrase(userNamespace, firstWord)
	w.write(w.attach(v, "n0"), 0)
	w.putAway(v)

	granted := v.Status.GrantedEpoch
	w.setPassphrase(userNamespace, secondWord)
	w.askFor(v, "n0")
	w.awaitLockedOut(v, wrongPassphrase, "the passphrase in Secret default/key is wrong")
	w.awaitEvent("app", string(wrongPassphrase))
	if v.Status.GrantedEpoch != granted || w.loanOf(v) != nil {
		t.Error("an engine was started with the wrong passphrase")
	}
	secret := w.setPassphrase(userNamespace, firstWord+"\n")
	w.verify(w.attach(v, "n0"), 0)
	w.checkNothingLeaks(firstWord, secondWord)
	w.must(api.Delete(t.Context(), consumer))
	handle := w.snapshot(v, "kept")
	w.putAway(v)

	w.must(api.Delete(t.Context(), secret))
	w.awaitLockedOut(v, secretMissing, "snapshots, copies and cleaning wait")
	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	if _, err := w.driver.CreateSnapshot(ctx, &csipb.CreateSnapshotRequest{Name: "late", SourceVolumeId: v.Status.VolumeID}); err == nil {
		t.Fatal("a snapshot was taken with no passphrase")
	}
	w.deleteSnapshot(handle)
	for _, entry := range w.refresh(v).Snapshots {
		w.deleteSnapshot(v.Status.VolumeID + "-" + entry.ID)
	}
	w.must(api.Delete(t.Context(), v))
	w.awaitFreed(v)
}

func TestThePassphraseChangesWithItsSecret(t *testing.T) {
	w := newWorld(t, 4)
	w.setPassphrase(userNamespace, firstWord)
	v := w.create(encryptedWith("key", newVolume("data", 2, 2)))
	log := w.attach(v, "n0")
	w.write(log, 0)
	w.awaitCurrent(v, w.setPassphrase(userNamespace, secondWord))
	w.awaitEvent("data", "PassphraseChanged")
	if w.write(log, 1); w.engine(v).volume != log {
		t.Error("the engine was replaced")
	}
	w.eventually("the loan to drop the old passphrase", func() bool { return len(w.loanOf(v).Data) == 1 })
	w.checkNothingLeaks(firstWord, secondWord)

	// The engine never hears of this edit, and another comes while the manager is down. So the shards need
	// a passphrase that the user's Secret has lost two edits ago.
	w.kubelet.staleKeys.Store(true)
	w.setPassphrase(userNamespace, "a slip")
	w.eventually("the order to change", func() bool { return w.engine(v).latest.Load().PassphraseChange != "" })
	w.consistently("the change is unfinished", func() bool { return w.refresh(v) != nil && changesPassphrase(v) })
	w.stopManager()
	secret := w.setPassphrase(userNamespace, thirdWord)
	w.askFor(v, "")
	w.must(api.Delete(t.Context(), w.enginePod(v), client.GracePeriodSeconds(0)))
	w.kubelet.staleKeys.Store(false)
	w.startManager()
	w.awaitCurrent(v, secret)
	w.putAway(v)

	w.setPassphrase(userNamespace, secondWord)
	w.awaitLockedOut(v, wrongPassphrase, `"previousPassphrase"`)
	w.awaitCurrent(v, w.setSecret(userNamespace, "key", v1alpha1.PassphraseKey, firstWord, v1alpha1.PreviousPassphraseKey, thirdWord))
	w.putAway(v)
	w.setPassphrase(userNamespace, firstWord)
	w.verifyWithout(v, []int{0, 1}, 0, 1)
}

func TestANewEncryptedVolumeSaysThatItsAgentsAreTooOld(t *testing.T) {
	w := newWorld(t, 3, func(w *world) { w.kubelet.maxFormat = 1 })
	w.setPassphrase(userNamespace, firstWord)
	v := encryptedWith("key", newVolume("data", 2, 1))
	w.must(api.Create(t.Context(), v))
	w.contains(w.awaitCondition(v, v1alpha1.ConditionReady, "AgentsTooOld"), "format version 2")

	w.kubelet.mu.Lock()
	w.kubelet.maxFormat = 0
	w.kubelet.mu.Unlock()
	for _, node := range currentNodes(v) {
		w.must(api.Delete(t.Context(), w.agentPod(node)))
	}
	w.awaitCondition(v, v1alpha1.ConditionReady, "Serving")
}

// The release's manager ignores spec.encryption. That cannot be added, so its work is staged under a new record.
func TestPlainShardsAreNeverServedAsEncrypted(t *testing.T) {
	w := newWorld(t, 4)
	w.setPassphrase(userNamespace, firstWord)
	made := w.create(newVolume("data", 2, 2))
	w.stopManager()
	w.patch(made, `{"metadata":{"finalizers":null}}`)
	w.must(api.Delete(t.Context(), made))
	v := encryptedWith("key", newVolume("data", 2, 2))
	w.must(api.Create(t.Context(), v))
	v.Status = made.Status
	v.Status.Encrypted, v.Status.RequestedNode = nil, "n0"
	w.must(api.Status().Update(t.Context(), v))
	w.startManager()
	w.awaitLockedOut(v, encryptionMismatch, "are not encrypted")

	w.forget(v)
	heir := encryptedWith("key", heirOf(v))
	w.must(api.Create(t.Context(), heir))
	w.awaitLockedOut(heir, "CannotAdopt", "without spec.encryption")
}
