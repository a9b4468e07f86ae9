package controllers

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"maps"
	"strings"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/keys"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// A pod can mount only the Secrets of its own namespace. So the manager reads the user's, and lends its
// passphrase to the volume's engines in a Secret of the operator's namespace: the loan.

// lentFromAnnotation is on a loan, and names the namespace whose passphrase it holds.
const lentFromAnnotation = "codedvolume.io/lent-from"

func loanSecret(volumeID string) string { return "passphrase-" + volumeID }

// secretsSeen is what an encrypted volume's Secrets hold.
type secretsSeen struct {
	// namespace is the only one whose Secrets are read for the volume, or "". It is claimed if it has the volume now.
	namespace string
	claimed   bool
	own       userSecret
	// source has the name that the volume's source gives, while that is encrypted and has yet to be copied.
	source userSecret
	// loan is nil if there is none.
	loan        *corev1.Secret
	freshChange string
}

// userSecret is a Secret that a spec names.
type userSecret struct {
	name, version string
	// passphrases is empty if there is a fault.
	passphrases policy.Passphrases
	fault       obstacle
}

// secretNamespace goes by what observeUser has found. A volume that was made for a PVC, and a keeper, are in the
// operator's namespace, whose Secrets are not theirs. Once the claim is gone, its namespace still serves for
// background work, but not for a pod, which would be some other claim's.
func secretNamespace(seen *observation) (namespace string, claimed bool) {
	volume := seen.volume
	switch {
	case offersClaim(volume, seen.options):
		return volume.Namespace, true
	case seen.user != nil:
		return seen.user.Namespace, true
	case volume.Status.RequestedNode != "":
		return "", false
	}
	namespace, _, _ = strings.Cut(cmp.Or(volume.Status.Claim, volume.Status.FormerClaim, volume.Annotations[v1alpha1.RetainedFromAnnotation]), "/")
	return namespace, false
}

// observeSecrets follows observeUser and observeCopies. A user's Secret that cannot be read holds up no repair.
func observeSecrets(ctx context.Context, c *cluster, seen *observation) (err error) {
	volume, secrets := seen.volume, &seen.secrets
	if volume.Spec.Encryption == nil {
		return nil
	}
	secrets.freshChange = rand.Text()
	secrets.namespace, secrets.claimed = secretNamespace(seen)
	secrets.own = readUserSecret(ctx, c, secrets.namespace, volume.Spec.Encryption.SecretName)
	if source := seen.source; source != nil && source.Spec.Encryption != nil && mayCopy(volume, source, seen.options) {
		secrets.source = readUserSecret(ctx, c, secrets.namespace, source.Spec.Encryption.SecretName)
	}
	loan := loanSecret(cmp.Or(volume.Status.VolumeID, idToAdopt(volume, seen.options)))
	secrets.loan, err = find(ctx, c, c.options.Namespace, loan, &corev1.Secret{})
	if secrets.loan != nil && volume.Status.Attachment == nil {
		// It may just have ended, and a wrong passphrase would then be taken for a new one.
		secrets.loan, err = find(ctx, c.live, c.options.Namespace, loan, &corev1.Secret{})
	}
	return err
}

func readUserSecret(ctx context.Context, c *cluster, namespace, name string) userSecret {
	if namespace == "" {
		return userSecret{fault: obstacle{secretMissing, fmt.Sprintf(
			"Secret %s is looked for in the namespace of the volume's claim, and it has none: bind its PV to a claim", name)}}
	}
	if len(validation.IsDNS1123Subdomain(name)) > 0 {
		return userSecret{fault: obstacle{secretInvalid, fmt.Sprintf("no Secret can be named %q: correct spec.encryption.secretName", name)}}
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	read := userSecret{name: namespace + "/" + name}
	switch secret, err := find(ctx, c.live, namespace, name, &corev1.Secret{}); {
	case err != nil:
		read.fault = obstacle{secretUnreadable, fmt.Sprintf("the manager cannot read Secret %s (%.500v)", read.name, err)}
	case secret == nil:
		read.fault = obstacle{secretMissing, fmt.Sprintf("Secret %s does not exist: create it, with the key %q", read.name, v1alpha1.PassphraseKey)}
	default:
		read.take(secret)
	}
	return read
}

func (s *userSecret) take(secret *corev1.Secret) {
	current, present := secret.Data[v1alpha1.PassphraseKey]
	if !present {
		s.fault = obstacle{secretInvalid, fmt.Sprintf("Secret %s has no key %q: add it", s.name, v1alpha1.PassphraseKey)}
		return
	}
	if _, err := keys.ParsePassphrase(current); err != nil {
		s.fault = obstacle{secretInvalid, fmt.Sprintf("in Secret %s, %v: correct it", s.name, err)}
		return
	}
	s.version, s.passphrases.Current = secret.ResourceVersion, current
	previous := secret.Data[v1alpha1.PreviousPassphraseKey]
	if _, err := keys.ParsePassphrase(previous); err == nil {
		s.passphrases.Previous = previous
	}
}

// lent returns what the loan holds, for the volume and for its source.
func (s *secretsSeen) lent() (own policy.Loan, source []byte) {
	if s.loan == nil {
		return policy.Loan{}, nil
	}
	data := s.loan.Data
	return policy.Loan{
		Passphrases: policy.Passphrases{Current: data[handoff.PassphraseFile], Previous: data[handoff.PreviousPassphraseFile]},
		Namespace:   s.loan.Annotations[lentFromAnnotation], Change: string(data[handoff.ChangeFile]),
	}, data[handoff.SourcePassphraseFile]
}

// lendPassphrases makes the loan hold what has been decided. It changes none that is newer than the one seen.
func lendPassphrases(ctx context.Context, c *cluster, seen *observation, work keyWork) error {
	have := seen.secrets.loan
	if !work.keep {
		return endLoan(ctx, c, have)
	}
	data := map[string][]byte{
		handoff.PassphraseFile: work.Loan.Current, handoff.PreviousPassphraseFile: work.Loan.Previous,
		handoff.ChangeFile: []byte(work.Loan.Change), handoff.SourcePassphraseFile: work.source,
	}
	maps.DeleteFunc(data, func(_ string, value []byte) bool { return len(value) == 0 })
	if have != nil && maps.EqualFunc(have.Data, data, bytes.Equal) && have.Annotations[lentFromAnnotation] == work.Loan.Namespace {
		return nil
	}
	want := cmp.Or(have.DeepCopy(), &corev1.Secret{ObjectMeta: c.ownMeta(loanSecret(work.volumeID), engineComponent)})
	want.Data = data
	metav1.SetMetaDataAnnotation(&want.ObjectMeta, lentFromAnnotation, work.Loan.Namespace)
	if have == nil {
		return ignoreStale(c.Create(ctx, want))
	}
	return ignoreStale(c.Update(ctx, want))
}

// endLoan takes nil for none.
func endLoan(ctx context.Context, c *cluster, loan *corev1.Secret) error {
	if loan == nil {
		return nil
	}
	return ignoreStale(c.Delete(ctx, loan, client.Preconditions{UID: &loan.UID, ResourceVersion: &loan.ResourceVersion}))
}

// endLastLoan ends that of a volume which is being freed. If its shards stay, so does a passphrase that the user's
// Secret has lost, and a change that is unfinished: whoever adopts them finishes it.
func endLastLoan(ctx context.Context, c *cluster, seen *observation, shardsStay bool) error {
	if !encrypted(seen.volume) {
		return nil
	}
	// Nothing looks again, so the cache's word is not enough.
	loan, err := find(ctx, c.live, c.options.Namespace, loanSecret(seen.volume.Status.VolumeID), &corev1.Secret{})
	if loan == nil {
		return err
	}
	if shardsStay && (len(loan.Data[handoff.ChangeFile]) > 0 || !bytes.Equal(loan.Data[handoff.PassphraseFile], seen.secrets.own.passphrases.Current)) {
		return nil
	}
	return endLoan(ctx, c, loan)
}
