package controllers

import (
	"cmp"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/backup/verdict"
	"github.com/codedvolume/codedvolume/internal/engine/backuppod"
)

func verificationAsked(b *v1alpha1.VolumeBackup) bool {
	request := b.Annotations[v1alpha1.VerifyAnnotation]
	return request != "" && request != b.Status.Verified
}

// damageFound returns what the last verification that could finish has found.
func damageFound(b *v1alpha1.VolumeBackup) obstacle {
	if c := meta.FindStatusCondition(b.Status.Conditions, v1alpha1.ConditionVerified); c != nil && c.Reason == verdict.Damaged {
		return obstacle{verdict.Damaged, c.Message}
	}
	return obstacle{}
}

// verify runs one pod for each request, and always comes to an answer. The status has been judged.
func (d *backupDecision) verify(c *backupCase) {
	job, stored := &c.job, c.stored()
	ready := cmp.Or(meta.FindStatusCondition(d.backup.Status.Conditions, v1alpha1.ConditionReady), &metav1.Condition{})
	switch refusal := c.refusal(); {
	case refusal != obstacle{}:
		d.unverified(refusal.message)
	case c.listing == nil:
		d.keep = []string{job.name}
	case job.pod == nil && !c.listing.good():
		d.unverified(c.outage().message)
	case stored == nil && c.listing.opened != nil:
		d.unverified(ready.Message)
	case job.ended && job.exitCode == 0:
		why := obstacle{verdict.Intact, "all of the backup has been read, and is intact"}
		d.answerVerification(metav1.ConditionTrue, why)
		d.events.Note("Verified", "%s", why.message)
		d.judge(c)
	case job.ended && job.exitCode == backuppod.ExitDamaged:
		why := obstacle{verdict.Damaged, job.failure}
		d.answerVerification(metav1.ConditionFalse, why)
		d.fail(c, why)
	case job.failure != "":
		d.unverified(job.failure)
	case job.pod == nil && !job.room:
		d.awaitVerdict("it waits for another backup's pod to end")
		d.recheck.within(c.options.listPatience())
	default:
		d.awaitVerdict(cmp.Or(job.waiting, "the backup is being read"))
		d.follow(c)
	}
}

// awaitVerdict leaves known damage on record. Only a verification that passes clears it.
func (d *backupDecision) awaitVerdict(message string) {
	if damageFound(d.backup) == (obstacle{}) {
		d.setCondition(v1alpha1.ConditionVerified, metav1.ConditionUnknown, obstacle{verdict.Verifying, message})
	}
}

func (d *backupDecision) unverified(cause string) {
	why := obstacle{verdict.NotVerified, "the backup could not be verified: " + cause}
	d.events.Warn(why.reason, "%s", why.message)
	if damage := damageFound(d.backup); damage != (obstacle{}) {
		d.answerVerification(metav1.ConditionFalse, damage)
	} else {
		d.answerVerification(metav1.ConditionUnknown, why)
	}
}

func (d *backupDecision) answerVerification(answer metav1.ConditionStatus, why obstacle) {
	d.backup.Status.Verified, d.backup.Status.Progress = d.backup.Annotations[v1alpha1.VerifyAnnotation], nil
	d.setCondition(v1alpha1.ConditionVerified, answer, why)
}
