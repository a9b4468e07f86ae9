package controllers

import (
	"bytes"
	"cmp"
	"context"
	"maps"

	corev1 "k8s.io/api/core/v1"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/internal/transport/pki"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// jobKeysSuffix and a job's name make that of the Secret with its volume's passphrases. The engines' loan will
// not do, since that ends when the volume is detached.
const jobKeysSuffix = "-keys"

// observePassphrases finds those of an encrypted volume, for a pod that is about to start. The loan comes first, since
// during a change it may be all that opens the volume. Only what the backup's own namespace has given is used.
func (r *backupReconciler) observePassphrases(ctx context.Context, seen *backupCase) error {
	volume, job := seen.volume, &seen.job
	starting := job.pod == nil && job.room || job.waiting != ""
	if volume == nil || !encrypted(volume) || !starting || job.failure != "" {
		return nil
	}
	loan, err := find(ctx, r, r.options.Namespace, loanSecret(volume.Status.VolumeID), &corev1.Secret{})
	if err != nil {
		return err
	}
	if lent, _ := (&secretsSeen{loan: loan}).lent(); lent.Namespace == seen.backup.Namespace {
		seen.passphrases = lent.Passphrases
	} else if job.failure = mismatchOf(volume).message; job.failure == "" {
		secret := readUserSecret(ctx, r.cluster, seen.backup.Namespace, volume.Spec.Encryption.SecretName)
		seen.passphrases, job.failure = secret.passphrases, secret.fault.message
	}
	return nil
}

// lendVolume gives a job a certificate that reads the volume, and can neither write to it nor fence its engine.
// It also gives it the passphrases, if any have been observed.
func (r *backupReconciler) lendVolume(ctx context.Context, seen *backupCase, name string) error {
	id, err := agent.ParseVolumeID(seen.volume.Status.VolumeID)
	if err != nil {
		return err
	}
	err = r.ensureCertificate(ctx, &corev1.Secret{ObjectMeta: r.jobMeta(seen, name)}, pki.Identity{Role: pki.RoleReader, Volume: id})
	if err != nil || len(seen.passphrases.Current) == 0 {
		return err
	}
	have, err := find(ctx, r, r.options.Namespace, name+jobKeysSuffix, &corev1.Secret{})
	data := passphraseFiles(seen.passphrases)
	if err != nil || have != nil && maps.EqualFunc(have.Data, data, bytes.Equal) {
		return err
	}
	want := cmp.Or(have, &corev1.Secret{ObjectMeta: r.jobMeta(seen, name+jobKeysSuffix)})
	if want.Data = data; have == nil {
		return ignoreStale(r.Create(ctx, want))
	}
	return ignoreStale(r.Update(ctx, want))
}

func passphraseFiles(p policy.Passphrases) map[string][]byte {
	files := map[string][]byte{handoff.PassphraseFile: p.Current}
	if len(p.Previous) > 0 {
		files[handoff.PreviousPassphraseFile] = p.Previous
	}
	return files
}
