package controllers

import (
	"context"
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/backup/access"
	"github.com/codedvolume/codedvolume/internal/backup/repository"
	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// backupCase is everything that the decisions about one VolumeBackup go by.
type backupCase struct {
	now     time.Time
	options *Options
	backup  *v1alpha1.VolumeBackup
	// namespace is the backup's. repo is nil if there is no such BackupRepository.
	namespace *corev1.Namespace
	repo      *v1alpha1.BackupRepository
	// listing is nil until the repository has been tried. If it is fresh, it began after the backup's pod ended or,
	// for a backup that is named by its ID, after that was first seen.
	listing *listing
	fresh   bool

	// volume is the one to back up, or nil. noVolume then says why.
	volume   *v1alpha1.CodedVolume
	noVolume obstacle
	// shards is how that volume's fare. It is not readable until the agents have been polled.
	shards health.Shards
	// passphrases open it, if it is encrypted and its pod has yet to start.
	passphrases policy.Passphrases
	// ahead names a backup of the same claim to the same repository whose turn comes first.
	ahead string
	// freshID and freshSnapshot are what the backup gets if it begins now.
	freshID, freshSnapshot string

	// job is the pod that the backup needs next, and what has become of it.
	job jobState
}

// observe reads what there is to know of a VolumeBackup. It writes nothing, and may ask for a listing.
func (r *backupReconciler) observe(ctx context.Context, backup *v1alpha1.VolumeBackup) (*backupCase, error) {
	seen := &backupCase{now: time.Now(), options: &r.options, backup: backup, namespace: &corev1.Namespace{}}
	err := r.Get(ctx, client.ObjectKey{Name: backup.Namespace}, seen.namespace)
	if err != nil {
		return nil, fmt.Errorf("read the labels of namespace %s: %w", backup.Namespace, err)
	}
	if seen.repo, err = find(ctx, r, "", backup.Spec.RepositoryName, &v1alpha1.BackupRepository{}); err != nil {
		return nil, err
	}
	if seen.job, err = r.observeJob(ctx, backup); err != nil {
		return nil, err
	}
	worker, latest := r.workers.of(backup.Spec.RepositoryName)
	seen.listing = latest
	switch {
	case worker == nil || !unfinished(backup) || seen.refusal() != obstacle{}:
	case seen.job.ended:
		seen.fresh = worker.listedAfter(latest, string(seen.job.pod.UID))
	case backup.Spec.BackupID != "":
		seen.fresh = seen.stored() != nil || worker.listedAfter(latest, string(backup.UID))
	}
	if backup.Spec.ClaimName == "" || !unfinished(backup) {
		return seen, nil
	}
	if err := r.observeVolume(ctx, seen); err != nil {
		return nil, err
	}
	seen.shards = health.Shards{K: 1}
	if view := r.fleet.latest.Load(); view != nil && seen.volume != nil {
		seen.shards = policy.Assess(recordOf(seen.volume), view.Survey).Shards
	}
	if backup.Status.SnapshotID != "" {
		return seen, r.observePassphrases(ctx, seen)
	}
	if latest.good() {
		seen.freshID, seen.freshSnapshot = repository.NewID().String(), latest.opened.NewSnapshotID().String()
	}
	others, err := r.backupsWith(ctx, backupsAtWork, atWork)
	seen.ahead = backupAhead(backup, others)
	return seen, err
}

// backupAhead returns the name of one that has begun or, failing that, of an older one. It is "" if there is none.
func backupAhead(backup *v1alpha1.VolumeBackup, others []v1alpha1.VolumeBackup) string {
	var first *v1alpha1.VolumeBackup
	for i := range others {
		switch other := &others[i]; {
		case other.UID == backup.UID || other.Namespace != backup.Namespace || other.Spec.ClaimName != backup.Spec.ClaimName ||
			other.Spec.RepositoryName != backup.Spec.RepositoryName || !unfinished(other):
		case other.Status.SnapshotID != "":
			return other.Name
		case !deleting(other) && oldestBackupFirst(other, backup) < 0 && (first == nil || oldestBackupFirst(other, first) < 0):
			first = other
		}
	}
	if first == nil {
		return ""
	}
	return first.Name
}

// observeVolume goes by the claim until the snapshot has been taken. From then on the claim may go.
func (r *backupReconciler) observeVolume(ctx context.Context, seen *backupCase) (err error) {
	backup := seen.backup
	if backup.Status.SnapshotTime != nil {
		seen.volume, err = r.volumeByID(ctx, volumeIDOf(backup))
		return err
	}
	claim, err := find(ctx, r, backup.Namespace, backup.Spec.ClaimName, &corev1.PersistentVolumeClaim{})
	if claim == nil || claim.Status.Phase != corev1.ClaimBound {
		seen.noVolume = obstacle{"WaitingForClaim", "it waits for PersistentVolumeClaim " + backup.Spec.ClaimName + " to exist and be bound"}
		return err
	}
	pv, err := find(ctx, r, "", claim.Spec.VolumeName, &corev1.PersistentVolume{})
	if err != nil {
		return err
	}
	var (
		volume *v1alpha1.CodedVolume
		pvs    corev1.PersistentVolumeList
	)
	if pv != nil && handleOf(pv) != "" {
		if volume, err = r.volumeByID(ctx, handleOf(pv)); err != nil {
			return err
		}
		err = r.List(ctx, &pvs, client.MatchingFields{pvsByHandle: handleOf(pv)})
	}
	if seen.noVolume = checkBackupSource(claim, pv, volume, pvs.Items, seen.options); seen.noVolume == (obstacle{}) {
		seen.volume = volume
	}
	return err
}

// reasonBadClaim ends a backup, since no waiting would help.
const reasonBadClaim = "BadClaim"

// checkBackupSource says why a bound claim cannot be backed up. Anyone can write a PV's name into a claim, and a PV that
// was made by hand can name any volume. The PV and the volume may be nil, and pvs are all that name the volume.
func checkBackupSource(claim *corev1.PersistentVolumeClaim, pv *corev1.PersistentVolume, volume *v1alpha1.CodedVolume, pvs []corev1.PersistentVolume, options *Options) obstacle {
	if pv == nil || pv.Spec.ClaimRef == nil || pv.Spec.ClaimRef.UID != claim.UID {
		return obstacle{"WaitingForClaim", fmt.Sprintf("it waits for PersistentVolume %s to be bound to claim %s", claim.Spec.VolumeName, claim.Name)}
	}
	if handleOf(pv) == "" {
		return obstacle{reasonBadClaim, fmt.Sprintf("claim %s is another driver's: only a claim of %s can be backed up", claim.Name, v1alpha1.DriverName)}
	}
	if volume == nil {
		return obstacle{"WaitingForVolume", fmt.Sprintf("it waits for a CodedVolume with the ID that PersistentVolume %s names", pv.Name)}
	}
	foreign := volume.Namespace != claim.Namespace
	if volume.IsDynamic(options.Namespace) {
		foreign = pv.Name != volume.Name && slices.ContainsFunc(pvs, func(other corev1.PersistentVolume) bool {
			return other.Spec.ClaimRef == nil || other.Spec.ClaimRef.Namespace != claim.Namespace
		})
	}
	switch {
	case foreign:
		return obstacle{reasonBadClaim, fmt.Sprintf("PersistentVolume %s names a volume of another namespace: back that up from its own claim", pv.Name)}
	case deleting(volume):
		return obstacle{reasonBadClaim, fmt.Sprintf("the volume of claim %s is being deleted", claim.Name)}
	case !volume.Status.Provisioned, !volume.Status.Initialized && (volume.Spec.Source != nil || volume.Spec.FromBackup != nil):
		return obstacle{"WaitingForVolume", fmt.Sprintf("it waits for the volume of claim %s to get its contents", claim.Name)}
	}
	return obstacle{}
}

// refusal says why the namespace cannot use the repository at all. It needs no listing.
func (c *backupCase) refusal() obstacle {
	name := c.backup.Spec.RepositoryName
	switch {
	case c.repo == nil || deleting(c.repo):
		return obstacle{"NoRepository", "there is no BackupRepository " + name}
	case !mayUse(c.repo, c.namespace):
		return obstacle{reasonNotGranted, fmt.Sprintf("BackupRepository %s is not granted to namespace %s: add that to its spec.grants", name, c.namespace.Name)}
	}
	return obstacle{}
}

// stored returns the backup as the repository was last seen to have it, if the namespace may know of it.
func (c *backupCase) stored() *repository.Backup {
	if c.listing == nil || c.repo == nil {
		return nil
	}
	if b := c.listing.backups[backupIDOf(c.backup)]; b != nil && mayRestore(c.repo, c.namespace, b.Namespace) {
		return b
	}
	return nil
}

// outagePolls is how long a repository may be unreachable before its completed backups say so: three minutes.
const outagePolls = 90

// outageGrace returns how much longer a repository that is unreachable is expected back, if it is.
func (c *backupCase) outageGrace() time.Duration {
	if c.listing == nil || access.Cause(c.listing.fault.reason) != access.Unreachable {
		return 0
	}
	return c.listing.failingSince.Add(outagePolls * c.options.PollInterval).Sub(c.now)
}

// outage says why the listing cannot be gone by, if it cannot. Its text stays the same while the cause does.
func (c *backupCase) outage() obstacle {
	switch name := c.backup.Spec.RepositoryName; {
	case c.listing == nil:
		return obstacle{"WaitingForRepository", "it waits for BackupRepository " + name + " to be listed"}
	case !c.listing.good():
		return obstacle{"RepositoryNotReady", fmt.Sprintf("BackupRepository %s is not ready (%s): its status says more", name, c.listing.fault.reason)}
	}
	return obstacle{}
}
