package controllers

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

const (
	// scheduleRecheck bounds the sleep of a schedule. Timers do not follow a clock that is set, and VolumeSnapshots are not watched.
	scheduleRecheck = time.Minute
	// scheduleRetry is the pause after a refusal, and while a snapshot is unfinished.
	scheduleRetry = 10 * time.Second
)

// scheduleVerdict is how a schedule is doing.
type scheduleVerdict struct {
	status   v1alpha1.BackupScheduleStatus
	warnings []obstacle
	// blocked is set if it cannot make all that it should, and is not suspended.
	blocked bool
	// overdue has an entry for each picked claim.
	overdue map[string]bool
	recheck time.Time
}

// judgeSchedule does no I/O.
func judgeSchedule(seen *scheduleObservation, run scheduleRun) scheduleVerdict {
	v := scheduleVerdict{status: *seen.Status.DeepCopy(), overdue: map[string]bool{}, recheck: seen.now.Add(scheduleRecheck)}
	v.status.Claims, v.status.NextScheduleTime = int32(len(seen.claims)), nil
	if !run.done.IsZero() {
		v.status.LastScheduleTime = optionalTime(run.done)
		if len(run.skipped) > 0 {
			v.warnings = append(v.warnings, obstacle{"Skipped", "a claim gets nothing new while its last is unfinished: " + firstFew(run.skipped)})
		}
	}
	if !seen.halted() {
		next := seen.timetable.Next(latestOf(seen.now, cmp.Or(v.status.LastScheduleTime, &seen.CreationTimestamp).Time))
		v.status.NextScheduleTime = optionalTime(next)
		v.recheckBy(next)
	}
	if run.failure != nil {
		v.recheckBy(seen.now.Add(scheduleRetry))
	}
	late, blocked := v.judgeClaims(seen), scheduleObstacle(seen, run)
	v.blocked = blocked != (obstacle{}) && !seen.Spec.Suspend
	v.setReady(seen, cmp.Or(blocked, late))
	return v
}

func (v *scheduleVerdict) recheckBy(moment time.Time) {
	if !moment.IsZero() && moment.Before(v.recheck) {
		v.recheck = moment
	}
}

// judgeClaims sets the last success and which claims are overdue. It returns the trouble of a schedule that runs.
func (v *scheduleVerdict) judgeClaims(seen *scheduleObservation) (trouble obstacle) {
	var successes []time.Time
	for i, series := range seen.series {
		var late []string
		for _, claim := range seen.claims {
			history := series.history(claim)
			deadline := seen.timetable.Deadline(latestOf(history.LastSuccess(), claim.bound, seen.CreationTimestamp.Time))
			overdue := !seen.halted() && series.unread == nil && !deadline.IsZero() && !seen.now.Before(deadline)
			if v.overdue[claim.name] = v.overdue[claim.name] || overdue; overdue {
				late = append(late, claim.name)
			}
			if i == 0 {
				successes = append(successes, history.LastSuccess())
			}
			if series.polled && history.Unfinished() != "" {
				v.recheckBy(seen.now.Add(scheduleRetry))
			}
		}
		trouble = cmp.Or(trouble, series.trouble, series.refusal)
		if len(late) > 0 {
			trouble = cmp.Or(trouble, obstacle{"Overdue", fmt.Sprintf("the %s of claim %s is overdue: see `kubectl describe %ss -n %s -l %s=%s`",
				series.kind, firstFew(late), strings.ToLower(series.kind), seen.Namespace, v1alpha1.ScheduleLabel, seen.Name)})
		}
	}
	if v.status.LastSuccessTime = nil; len(successes) > 0 {
		v.status.LastSuccessTime = optionalTime(slices.MinFunc(successes, time.Time.Compare))
	}
	return trouble
}

// scheduleObstacle says what keeps a schedule from making all that it should.
func scheduleObstacle(seen *scheduleObservation, run scheduleRun) obstacle {
	blocked, failure := seen.invalid, run.failure
	for _, series := range seen.series {
		blocked, failure = cmp.Or(blocked, series.blocked), cmp.Or(failure, series.unread)
	}
	switch {
	case blocked != (obstacle{}):
		return blocked
	case failure != nil:
		return obstacle{"RequestFailed", failure.Error()}
	case len(seen.claims) == 0:
		return obstacle{"NoClaims", "it picks no claim that is bound to a CodedVolume: check the selector and the claims' labels"}
	}
	return obstacle{}
}

func (v *scheduleVerdict) setReady(seen *scheduleObservation, why obstacle) {
	status := metav1.ConditionFalse
	if seen.Spec.Suspend {
		why = obstacle{"Suspended", "it makes and deletes nothing while suspend is set"}
	} else if why == (obstacle{}) {
		status, why = metav1.ConditionTrue, obstacle{"Scheduled", "no claim is overdue"}
	}
	// A message may quote the spec, and the API server refuses a status with a very long one.
	why.message = clipEvent(why.message)
	changed := meta.SetStatusCondition(&v.status.Conditions, metav1.Condition{
		Type: v1alpha1.ConditionReady, Status: status, Reason: string(why.reason), Message: why.message, ObservedGeneration: seen.Generation,
	})
	if changed && status == metav1.ConditionFalse && !seen.Spec.Suspend {
		v.warnings = append(v.warnings, why)
	}
}

// optionalTime drops what a status does not store, so that one that has not changed compares as equal.
func optionalTime(moment time.Time) *metav1.Time {
	if moment.IsZero() {
		return nil
	}
	return &metav1.Time{Time: moment.Truncate(time.Second)}
}

// firstFew lists some of the names, and counts the rest.
func firstFew(names []string) string {
	const most = 5
	if len(names) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:most], ", "), len(names)-most)
	}
	return strings.Join(names, ", ")
}
