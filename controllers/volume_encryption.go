package controllers

import (
	"cmp"
	"fmt"
	"hash/crc32"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// The reasons for which the condition PassphraseCurrent is false. Ready takes one that keeps an engine from starting.
const (
	secretMissing      policy.Reason = "SecretMissing"
	secretInvalid      policy.Reason = "SecretInvalid"
	secretUnreadable   policy.Reason = "SecretUnreadable"
	wrongPassphrase    policy.Reason = "WrongPassphrase"
	encryptionMismatch policy.Reason = "EncryptionMismatch"
	changingPassphrase policy.Reason = "ChangingPassphrase"
)

// The manager may not watch users' Secrets, so it reads a volume's again after this many polls.
const (
	secretPolls     = 5
	idleSecretPolls = 15
)

// keyWork is what is done about a volume's passphrase. The zero value is that of a plain volume.
type keyWork struct {
	policy.PassphrasePlan
	// source opens the volume that is to be copied, if that is encrypted.
	source []byte
	// locked is set if no engine may start. fault says why, unless other conditions do.
	locked bool
	fault  obstacle

	// keep is set if the volume is to have a loan, and change is what its engine is ordered to carry out.
	keep     bool
	volumeID string
	change   string
	// waiting are the consumers that are told of the fault.
	waiting []*corev1.Pod
}

// encrypted goes by the shards, once they have been seen.
func encrypted(volume *v1alpha1.CodedVolume) bool {
	return *cmp.Or(volume.Status.Encrypted, new(volume.Spec.Encryption != nil))
}

// mismatchOf tells of a spec that a manager or a CRD of release 0.1.0 has left at odds with the shards.
func mismatchOf(volume *v1alpha1.CodedVolume) obstacle {
	switch asked := volume.Spec.Encryption != nil; {
	case asked == encrypted(volume):
		return obstacle{}
	case asked:
		return obstacle{encryptionMismatch, fmt.Sprintf(
			"the shards of volume %s are not encrypted, since the manager that made them knew no spec.encryption: adopt them without it", volume.DisplayName())}
	}
	return obstacle{encryptionMismatch, fmt.Sprintf(
		"the shards of volume %s are encrypted, and its spec has lost spec.encryption: adopt them with it", volume.DisplayName())}
}

// planKeys decides whether a volume may have an engine, and with which passphrases. Copyable is set unless it has a
// source that is refused.
func planKeys(seen *observation, d *decision, copyable bool, trials *trialMemory) keyWork {
	status := &d.volume.Status
	trials.urgent, trials.putOff = status.RequestedNode != "" && (status.Attachment == nil || !status.Attachment.Ready), false
	work := tryKeys(seen, d, copyable, trials)
	if !trials.putOff {
		return work
	}
	// The volumes that were put off together come back apart.
	spread := crc32.ChecksumIEEE([]byte(status.VolumeID)) % 1000
	d.recheck.within(seen.options.PollInterval * time.Duration(1000+spread*(secretPolls-1)) / 1000)
	return tryKeys(seen, d, copyable, trials)
}

func tryKeys(seen *observation, d *decision, copyable bool, trials *trialMemory) keyWork {
	volume, secrets := d.volume, &seen.secrets
	if fault := mismatchOf(volume); fault != (obstacle{}) || volume.Spec.Encryption == nil {
		if fault == (obstacle{}) && seen.source != nil && copyable {
			fault = mismatchOf(seen.source)
		}
		return keyWork{locked: fault != obstacle{}, fault: fault}
	}
	lent, _ := secrets.lent()
	work := keyWork{volumeID: volume.Status.VolumeID, PassphrasePlan: policy.PlanPassphrase(policy.PassphraseCase{
		Given: secrets.own.passphrases, Namespace: secrets.namespace, Claimed: secrets.claimed,
		Lent: lent, Lock: trials.lockOf(volume, d.health.Held), FreshChange: secrets.freshChange,
	})}
	if lent.Change == work.Loan.Change {
		// New orders make the kubelet refresh the pod's files at once, so they follow the loan.
		work.change = lent.Change
	}
	if work.locked = !work.Unlocked; work.locked {
		work.fault = faultOf(work.State, &secrets.own)
	} else if seen.source != nil && copyable {
		work.source, work.locked, work.fault = unlockSource(seen, trials)
	}
	return work
}

func faultOf(state policy.PassphraseState, secret *userSecret) obstacle {
	if state == policy.PassphraseWrong {
		return obstacle{wrongPassphrase, fmt.Sprintf(
			"the passphrase in Secret %s is wrong: put the right one there or, to change it, under the key %q", secret.name, v1alpha1.PreviousPassphraseKey)}
	}
	return secret.fault
}

// unlockSource finds the passphrase of the volume that is to be copied. It is looked for only in the copy's own
// namespace, so being allowed to copy a volume does not stand in for knowing its passphrase.
func unlockSource(seen *observation, trials *trialMemory) (passphrase []byte, locked bool, fault obstacle) {
	source, secrets := seen.source, &seen.secrets
	if fault := mismatchOf(source); fault != (obstacle{}) || !encrypted(source) {
		return nil, fault != obstacle{}, fault
	}
	_, lent := secrets.lent()
	named, own := secrets.source.passphrases, secrets.own.passphrases
	candidates := [][]byte{lent, named.Current, named.Previous, own.Current, own.Previous}
	lock := trials.lockOf(source, policy.Assess(recordOf(source), seen.fleet.Survey).Held)
	if lock.Wrappings == 0 {
		// Nothing can be tried yet. A copy that has begun goes on.
		return lent, lent == nil, secrets.source.fault
	}
	if i := slices.IndexFunc(candidates, lock.Admits); i >= 0 {
		return candidates[i], false, obstacle{}
	}
	if changesPassphrase(source) {
		return nil, true, obstacle{}
	}
	fault = cmp.Or(secrets.source.fault, faultOf(policy.PassphraseWrong, &secrets.source))
	return nil, true, obstacle{fault.reason, "the source is encrypted, and " + fault.message}
}

func changesPassphrase(volume *v1alpha1.CodedVolume) bool {
	condition := meta.FindStatusCondition(volume.Status.Conditions, v1alpha1.ConditionPassphraseCurrent)
	return condition != nil && policy.Reason(condition.Reason) == changingPassphrase
}

// allowedNode returns where a volume may have the engine that is wanted on a node. One that is locked keeps only an
// engine that serves its consumer, which has the key in its memory.
func (w *keyWork) allowedNode(wanted string, engine *v1alpha1.Attachment) string {
	if w.locked && (engine == nil || !engine.Ready || engine.Background || engine.Node != wanted) {
		return ""
	}
	return wanted
}

// settleKeys follows the decision on status.attachment. It completes d.keys, sets the condition PassphraseCurrent,
// and returns what Ready is to say. Wanted is set if there is work for an engine.
func settleKeys(seen *observation, d *decision, wanted bool) (unready obstacle) {
	work, secrets, status := &d.keys, &seen.secrets, &d.volume.Status
	inUse := status.Attachment != nil || status.RequestedNode != ""
	// An edit is a new passphrase only while there is a loan, so that goes only once the Secret has been read.
	work.keep = len(work.Loan.Current) > 0 && (status.Attachment != nil || work.Loan.Change != "" ||
		secrets.loan != nil && (inUse || secrets.own.fault.reason == secretUnreadable))
	if !work.keep && work.Sole {
		work.keep, work.Loan.Namespace = true, ""
	}
	if work.keep && work.Loan.Namespace == "" && work.State != policy.PassphraseUnchecked {
		work.locked, work.fault = true, faultOf(work.State, &secrets.own)
		work.fault.message += fmt.Sprintf("; the passphrase that last opened the volume is kept in Secret %s/%s", seen.options.Namespace, loanSecret(work.volumeID))
	}
	switch poll := seen.options.PollInterval; {
	case d.volume.Spec.Encryption == nil:
	case work.State == policy.PassphraseChanging:
		d.recheck.within(poll)
	case inUse || wanted || work.locked && secrets.claimed || secrets.loan != nil && work.Loan.Namespace != "":
		d.recheck.within(secretPolls * poll)
	default:
		d.recheck.within(idleSecretPolls * poll)
	}
	reportPassphrase(seen, d)

	// A released volume has nobody to be ready for.
	released := d.volume.Spec.Encryption != nil && !secrets.claimed && !wanted
	if !work.locked || work.fault == (obstacle{}) || status.Attachment != nil || released {
		return obstacle{}
	}
	work.waiting = podsOn(status.RequestedNode, seen.consumers)
	return obstacle{work.fault.reason, work.fault.message + "; until then no engine can start, so pods, snapshots, copies and cleaning wait"}
}

func reportPassphrase(seen *observation, d *decision) {
	volume, work, secret := d.volume, &d.keys, &seen.secrets.own
	var fault obstacle
	switch {
	case work.locked && work.fault != obstacle{}:
		fault = work.fault
	case work.State == policy.PassphraseAbsent && work.keep:
		fault = obstacle{secret.fault.reason, fmt.Sprintf("%s; the manager's copy, Secret %s/%s, serves only until the volume is detached",
			secret.fault.message, seen.options.Namespace, loanSecret(work.volumeID))}
	case work.State == policy.PassphraseAbsent:
		fault = secret.fault
	case work.State == policy.PassphraseChanging:
		why := obstacle{changingPassphrase, "the passphrase is being changed, so keep the old one"}
		if setCondition(volume, v1alpha1.ConditionPassphraseCurrent, false, why) {
			d.events.Note(why.reason, "%s", why.message)
		}
	case work.State == policy.PassphraseCurrent:
		why := obstacle{"Current", fmt.Sprintf("only the passphrase in Secret %s opens the volume", secret.name)}
		if changesPassphrase(volume) {
			d.events.Note("PassphraseChanged", "%s", why.message)
		}
		setCondition(volume, v1alpha1.ConditionPassphraseCurrent, true, why)
		volume.Status.SecretVersion = secret.version
	}
	if fault != (obstacle{}) && setCondition(volume, v1alpha1.ConditionPassphraseCurrent, false, fault) && !deleting(volume) {
		d.events.Warn(fault.reason, "%s", fault.message)
	}
}

// tellLockedOut tells the pods that wait for a volume why it has no engine.
func tellLockedOut(c *cluster, volume *v1alpha1.CodedVolume, work keyWork) {
	for _, pod := range work.waiting {
		c.warn(pod, string(work.fault.reason), "the pod waits for volume %s: %s", volume.DisplayName(), work.fault.message)
	}
}
