package controllers

import (
	"cmp"
	"time"

	corev1 "k8s.io/api/core/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// decision is what one reconcile makes of an observation: a status, and the work around its writing.
type decision struct {
	// volume is the observed one with its new status.
	volume *v1alpha1.CodedVolume

	// The new status forgets these, so they are dealt with before it is written. free lists the shards
	// that get a tombstone, and stranded the consumers whose engine has been lost.
	free     []policy.Tombstones
	stranded []strandedPod

	// events hold only once the status is written.
	events policy.Events
	// faultEvent joins them if the Ready condition takes its reason.
	faultEvent policy.Event

	// relieved is a keeper that is to hand its shards back to the volume, or nil.
	relieved *v1alpha1.CodedVolume

	// The rest is carried out after that, and only for a volume that is provisioned.
	health   policy.Assessment
	keys     keyWork
	engine   engineWork
	service  serviceWork
	failover failoverWork
	repairs  repairWork
	move     moveWork
	change   changeWork
	// newScrub is set if status.scrub has just been begun.
	newScrub bool

	recheck recheck
}

// strandedPod is a consumer whose mount died with its engine.
type strandedPod struct {
	pod  *corev1.Pod
	fate policy.ConsumerFate
}

// obstacle is why a volume is not ready, beyond the state of its shards. The zero value is none.
type obstacle struct {
	reason  policy.Reason
	message string
}

// recheck is how soon a volume is reconciled again although no event asks for it. Zero means never.
type recheck time.Duration

// within brings the next reconcile forward. A wait of zero asks for nothing.
func (r *recheck) within(wait time.Duration) {
	if wait > 0 && (*r == 0 || recheck(wait) < *r) {
		*r = recheck(wait)
	}
}

// decide does no I/O and reads no clock. Beyond its result, it changes only memory, and the fleet view's
// count of the space that has been promised since the poll.
func decide(seen *observation, unstarted podRefusal, memory *volumeMemory) *decision {
	ordered := &memory.ordered
	d := &decision{volume: seen.volume.DeepCopy()}
	volume, status := d.volume, &d.volume.Status

	nameClaim(seen, status)
	status.PVReclaimPolicy = pvPolicy(seen)
	status.SpecRetained = status.SpecRetained || seen.volume.Spec.ReclaimPolicy == v1alpha1.ReclaimRetain
	followShards(seen, d)
	waiting := cmp.Or(deletionObstacle(seen), provision(seen, d))
	if !status.Provisioned {
		reportPending(volume, cmp.Or(waiting, formatObstacle(volume, memory.formatRefused)), &d.events)
		return d
	}

	decideChange(seen, d, &memory.change)
	review := seen.fleet.Review(recordOf(volume), seen.now)
	if ordered.log != review.Volume.ID {
		*ordered = ordersGiven{log: review.Volume.ID}
	}
	setReview(status, review)
	d.health, d.events = review.Health, append(d.events, review.Events...)
	d.free = append(d.free, policy.Tombstones{review.Volume.ID: review.Retired})
	d.repairs.send, d.repairs.ordered = seen.fleet.OrderRepairs(review, ordered.repairs, seen.now)
	decideMove(seen, d, review, ordered.move)

	trackProgress(status, d.health, seen.fleet.At, seen.options.PollInterval)
	d.newScrub = trackScrub(volume, d.health, ordered.scrubs, seen.now, &d.events)
	if scrubRuns(status) {
		d.recheck.within(seen.options.PollInterval)
	}
	trackSnapshots(status, d.health.Held, seen.copies, &d.events)
	trackSnapshotSpace(volume, d.health.Held, &d.events)
	trackLoss(volume, d.health, &d.events)
	grow(seen, volume, &d.events)

	original, copying := checkSource(volume, seen.source, seen.options)
	status.TakeBack = answerTakeBack(volume, copying, seen.fleet.Survey)
	loan, unrestored := decideRestore(seen, d)
	from := filling{original, loan}
	cleaning := wantsCleaning(seen, volume, review, &memory.cleaning, &d.recheck) || d.change.needsEngine()
	copyable := copying.reason != v1alpha1.ReasonBadSource
	d.keys = planKeys(seen, d, copyable, &memory.trials)
	wanted := wantedEngineNode(seen, volume, review, from, cleaning, d.keys.State == policy.PassphraseChanging)
	wanted = onlyWithKnownLog(status, wanted)
	d.stranded = decideEngine(seen, volume, review, d.keys.allowedNode(wanted, status.Attachment), unstarted, &d.events, &d.recheck)
	locked := settleKeys(seen, d, wanted != "")
	unserved := decideService(seen, d, unstarted, &memory.service)
	d.engine = engineWorkFor(seen, volume, from, &d.recheck)
	d.engine.orders.Limits = decideLimits(seen, d)
	d.engine.orders.PassphraseChange = d.keys.change
	d.engine.orders.Change = d.change.orders(volume, seen.fleet.Cluster)
	d.service.replace = cmp.Or(d.service.replace, followSource(seen, &d.engine))
	d.failover = decideFailover(seen, d.health, &d.recheck)

	waiting = cmp.Or(d.switchObstacle(), waiting, claimObstacle(volume, seen.claim, seen.options))
	if copyable {
		// No passphrase helps a copy whose source is refused, and the CSI driver goes by that reason.
		waiting = cmp.Or(waiting, locked)
	}
	report(volume, seen.fleet.Cluster, review, cmp.Or(waiting, copying, unrestored, unserved), &d.events)
	reportMisplacement(seen.fleet, volume, &d.events)
	announceService(seen, d)
	return d
}
