package controllers

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

const (
	// rollName is the ConfigMap that has the policy.Roll under rollKey, unless that is idle. Deleting it ends a stop.
	rollName = "codedvolume-engine-upgrade"
	rollKey  = "roll.json"
)

// roller moves engines to the manager's image. It belongs to the fleet's loop.
type roller struct {
	*cluster

	// stored is the ConfigMap as it was last read or written, or nil. roll is its content, once known is set.
	stored *corev1.ConfigMap
	roll   policy.Roll
	known  bool
	// refusals has the nodes that lately could not run a preflight.
	refusals map[string]podRefusal
}

// rollView is the engines' upgrade as of one poll.
type rollView struct {
	policy.Roll

	// states has the engines that have yet to serve with the manager's image. It is nil if that is not known.
	states map[types.UID]policy.UpgradeState
	// witness is a pod that must stay if it ends, until the record says so.
	witness types.UID
}

// step takes the upgrade one step further. The record is stored before it is acted on, and says all that is
// to be, so the manager may die at any point.
func (r *roller) step(ctx context.Context, view *fleetView) (rollView, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	seen, err := r.observe(ctx, view)
	if err != nil {
		return rollView{Roll: r.roll}, err
	}
	next, events := policy.NextRoll(seen.RollCase)
	if err = r.store(ctx, next); err == nil {
		if volume := seen.volumes[types.UID(seen.Roll.Engine)]; volume != nil {
			r.emit(volume, events)
		}
		err = r.act(ctx, seen)
	}
	seen.Roll = r.roll
	result := rollView{Roll: r.roll, states: map[types.UID]policy.UpgradeState{}}
	for _, engine := range seen.Engines {
		if state := seen.StateOf(engine); state != (policy.UpgradeState{}) {
			result.states[types.UID(engine.ID)] = state
		}
	}
	// A record that cannot be written must not hold up a recovery.
	if err == nil && r.roll.OnTrial() {
		result.witness = types.UID(r.roll.Engine)
	}
	return result, err
}

// load costs no call while nothing is upgraded.
func (r *roller) load(ctx context.Context) error {
	if r.known && r.stored == nil && r.roll.Phase == policy.RollIdle {
		return nil
	}
	stored, err := find(ctx, r.live, r.options.Namespace, rollName, &corev1.ConfigMap{})
	if err != nil {
		return fmt.Errorf("read the record of the engines' upgrade: %w", err)
	}
	var roll policy.Roll
	if stored != nil {
		if err := json.Unmarshal([]byte(stored.Data[rollKey]), &roll); err != nil {
			return fmt.Errorf("ConfigMap %s is damaged, so no engine is upgraded until it is deleted: %w", rollName, err)
		}
	} else if r.roll.Disturbs() {
		// It was deleted too early. The engine is still seen through.
		roll = r.roll
	}
	r.stored, r.roll, r.known = stored, roll, true
	return nil
}

// store fails if the record has changed since it was read.
func (r *roller) store(ctx context.Context, next policy.Roll) error {
	idle := next.Phase == policy.RollIdle
	if next == r.roll && idle == (r.stored == nil) {
		return nil
	}
	text, err := json.Marshal(next)
	if err != nil {
		return err
	}
	record := &corev1.ConfigMap{ObjectMeta: r.ownMeta(rollName, engineComponent), Data: map[string]string{rollKey: string(text)}}
	switch {
	case idle && r.stored == nil:
		record = nil
	case idle:
		record, err = nil, r.Delete(ctx, r.stored, client.Preconditions{ResourceVersion: &r.stored.ResourceVersion})
	case r.stored == nil:
		err = r.Create(ctx, record)
	default:
		record.ObjectMeta = *r.stored.ObjectMeta.DeepCopy()
		err = r.Update(ctx, record)
	}
	if err != nil {
		// It may have been written all the same.
		r.known = false
		return fmt.Errorf("write the record of the engines' upgrade: %w", err)
	}
	r.stored, r.roll = record, next
	return nil
}

// act makes the preflights and the engine's image match the record.
func (r *roller) act(ctx context.Context, seen *rollObservation) (err error) {
	engine, wanted := seen.pods[types.UID(r.roll.Engine)], ""
	if r.roll.Phase == policy.RollChecking {
		wanted = preflightName(r.roll)
	}
	if image := r.roll.WantedImage(); image != "" && engine != nil && engineImage(engine) != image {
		err = r.setImage(ctx, engine, image)
	}
	for i := range seen.preflights {
		if pod := &seen.preflights[i]; pod.Name != wanted {
			err = errors.Join(err, r.remove(ctx, pod.DeepCopy(), client.GracePeriodSeconds(0)))
		}
	}
	if wanted != "" && engine != nil && !slices.ContainsFunc(seen.preflights, func(p corev1.Pod) bool { return p.Name == wanted }) {
		if refusal := r.startPod(ctx, r.preflightPod(wanted, engine)); refusal != nil {
			r.refuse(engine.Spec.NodeName, refusal, seen.Now)
		}
	}
	return err
}

// setImage changes the engine's container alone. It fails if the pod is no longer as it was judged.
func (r *roller) setImage(ctx context.Context, engine *corev1.Pod, image string) error {
	changed := engine.DeepCopy()
	changed.Annotations[imageAnnotation], containerNamed(changed, engineComponent).Image = image, image
	if err := r.Patch(ctx, changed, client.StrategicMergeFrom(engine, client.MergeFromWithOptimisticLock{})); err != nil {
		err = fmt.Errorf("give engine %s image %s: %w", engine.Name, image, err)
		// Admission may forbid it. The other engines and the agents need not wait for this one. A way back is not given
		// up for an API server that was only out of reach.
		if answered := errors.As(err, new(*apierrors.StatusError)); ignoreStale(err) != nil && (answered || r.roll.Phase == policy.RollSwitching) {
			r.refuse(engine.Spec.NodeName, err, time.Now())
		}
		return err
	}
	return nil
}

func (r *roller) refuse(node string, cause error, now time.Time) {
	r.refusals[node] = podRefusal{cause: cause, last: now}
}

func (r *roller) forgetRefusals(now time.Time) {
	maps.DeleteFunc(r.refusals, func(_ string, refusal podRefusal) bool { return now.Sub(refusal.last) > refusalMemory })
}

// upgradeNews reports whether there is something new to say of the upgrade of the volume's engine.
func (v volumeView) upgradeNews(last, now rollView) bool {
	engine := v.Status.Attachment
	return engine != nil && now.states != nil && (last.states == nil || last.states[engine.PodUID] != now.states[engine.PodUID])
}
