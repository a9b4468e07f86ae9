package controllers

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/schedule"
)

// minFailedKept is how many failed backups or snapshots of a claim stay, for people to look at.
const minFailedKept = 3

// scheduleObservation is all that a schedule's reconcile goes by.
type scheduleObservation struct {
	*v1alpha1.BackupSchedule
	now time.Time
	// invalid says what is wrong with the spec. If it is set, nothing below is.
	invalid   obstacle
	timetable schedule.Timetable
	claims    []pickedClaim
	// series has the backups, the snapshots, or both in that order.
	series []*pointSeries
}

// pickedClaim is a claim that a schedule selects, and that is bound to a volume of this driver.
type pickedClaim struct {
	name, volumeID string
	// bound is when the claim and its PV first both existed.
	bound time.Time
}

// pointSeries is a namespace's backups in the schedule's repository, or the schedule's snapshots.
type pointSeries struct {
	kind string
	keep schedule.Retention
	// points are by claim, and objects by name.
	points  map[string][]schedule.Point
	objects map[string]client.Object
	// newObject describes one more.
	newObject func(name string, claim pickedClaim) client.Object

	// blocked says why none can be made, and unread why they could not be listed.
	blocked obstacle
	unread  error
	// trouble lets new ones be made, which then wait. None is deleted meanwhile.
	trouble obstacle
	// refusal says why a claim's new ones fail. The surplus is deleted all the same, which may end it.
	refusal obstacle
	// polled is set if no event tells of a change to one.
	polled bool
}

func (s *pointSeries) add(obj client.Object, p schedule.Point) {
	if s.objects == nil {
		s.objects, s.points = map[string]client.Object{}, map[string][]schedule.Point{}
	}
	if s.objects[p.Name] = obj; !deleting(obj) {
		s.points[p.Claim] = append(s.points[p.Claim], p)
	}
}

func (s *pointSeries) history(claim pickedClaim) schedule.History {
	return schedule.HistoryOf(s.points[claim.name], claim.name, claim.volumeID)
}

func (s *pointSeries) usable() bool { return s.blocked == (obstacle{}) && s.unread == nil }

// halted reports whether the schedule neither makes nor deletes anything.
func (o *scheduleObservation) halted() bool { return o.Spec.Suspend || o.invalid != (obstacle{}) }

// due returns the time to run for, or zero. A time at which nothing at all can be made stays due.
func (o *scheduleObservation) due() time.Time {
	if o.halted() || !slices.ContainsFunc(o.series, func(s *pointSeries) bool { return s.blocked == (obstacle{}) }) {
		return time.Time{}
	}
	return o.timetable.Due(cmp.Or(o.Status.LastScheduleTime, &o.CreationTimestamp).Time, o.now)
}

func observeSchedule(ctx context.Context, c *cluster, s *v1alpha1.BackupSchedule, now time.Time) (seen *scheduleObservation, err error) {
	seen = &scheduleObservation{BackupSchedule: s, now: now}
	var selector labels.Selector
	if seen.timetable, selector, seen.invalid = parseSchedule(&s.Spec); seen.invalid != (obstacle{}) {
		return seen, nil
	}
	if seen.claims, err = pickClaims(ctx, c, s.Namespace, selector); err != nil {
		return nil, err
	}
	if s.Spec.RepositoryName != "" {
		backups, err := observeBackupSeries(ctx, c, s)
		if err != nil {
			return nil, err
		}
		seen.series = append(seen.series, backups)
	}
	if s.Spec.KeepSnapshots > 0 {
		snapshots := observeSnapshotSeries(ctx, c, s)
		if snapshots.refusal, err = snapshotRefusal(ctx, c, seen.claims); err != nil {
			return nil, err
		}
		seen.series = append(seen.series, snapshots)
	}
	return seen, nil
}

func parseSchedule(spec *v1alpha1.BackupScheduleSpec) (schedule.Timetable, labels.Selector, obstacle) {
	timetable, err := schedule.Parse(spec.Schedule, spec.TimeZone)
	if errors.Is(err, schedule.ErrTimeZone) {
		return timetable, nil, obstacle{"InvalidTimeZone", err.Error()}
	} else if err != nil {
		return timetable, nil, obstacle{"InvalidSchedule", err.Error()}
	}
	selector, err := metav1.LabelSelectorAsSelector(cmp.Or(spec.Selector, &metav1.LabelSelector{}))
	if err != nil {
		return timetable, nil, obstacle{"InvalidSelector", "selector is not valid: " + err.Error()}
	}
	return timetable, selector, obstacle{}
}

// pickClaims returns them in the order of their names.
func pickClaims(ctx context.Context, reader client.Reader, namespace string, selector labels.Selector) (picked []pickedClaim, err error) {
	var claims corev1.PersistentVolumeClaimList
	if err := reader.List(ctx, &claims, client.InNamespace(namespace), client.MatchingLabelsSelector{Selector: selector}); err != nil {
		return nil, err
	}
	for i := range claims.Items {
		claim := &claims.Items[i]
		if claim.Status.Phase != corev1.ClaimBound || claim.Spec.VolumeName == "" || deleting(claim) {
			continue
		}
		pv, err := find(ctx, reader, "", claim.Spec.VolumeName, &corev1.PersistentVolume{})
		if err != nil {
			return nil, err
		}
		if pv != nil && handleOf(pv) != "" {
			picked = append(picked, pickedClaim{claim.Name, handleOf(pv), latestOf(claim.CreationTimestamp.Time, pv.CreationTimestamp.Time)})
		}
	}
	slices.SortFunc(picked, func(a, b pickedClaim) int { return cmp.Compare(a.name, b.name) })
	return picked, nil
}

func latestOf(times ...time.Time) time.Time { return slices.MaxFunc(times, time.Time.Compare) }
