package controllers

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/intstr"
	"k8s.io/apimachinery/pkg/util/resourceversion"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// The API server enforces the policy's drain rules, so they hold between polls and while the manager is
// down. A label puts each agent under one of two budgets, or under none. It is never under both, since
// the API server then answers an eviction with an error that ends a drain.

const (
	drainLabel = "codedvolume.io/drain"
	// agentBudget lets one of its agents go. It also covers those that an earlier release left with no label.
	agentBudget = "codedvolume-agents"
	// heldBudget lets none go: it asks for more agents than a cluster has.
	heldBudget = "codedvolume-agents-held"
	allAgents  = 1_000_000
)

var drainLabels = map[policy.DrainRule]string{policy.DrainHeld: "held", policy.DrainInTurn: "in-turn", policy.DrainFree: "free"}

// agentChange is a patch that brings an agent's pod into line with its rule.
type agentChange struct {
	rule     policy.DrainRule
	from, to *corev1.Pod
}

// stage orders the changes of one poll, so that no agent is let go before another is held.
func (c agentChange) stage() int {
	switch {
	case c.rule == policy.DrainHeld:
		return 0
	case c.rule == policy.DrainFree:
		return 1
	case c.from.Labels[drainLabel] == drainLabels[policy.DrainFree]:
		return 2
	}
	return 3
}

// budgetDrains gives each agent its rule, and keeps the budgets. An agent that was evicted in its turn leaves
// the shared budget one short, and so closed. The budget is lowered only once those that share a volume with
// that agent are seen to be held. A step that fails ends the pass, and leaves the drains no freer than before.
func (f *fleet) budgetDrains(ctx context.Context, view *fleetView) error {
	if f.behindOwnWrites(view) {
		f.hurry()
		return nil
	}
	changes, inTurn := agentChanges(view)
	minAvailable := max(inTurn-1, 0)
	held := metav1.LabelSelectorRequirement{Operator: metav1.LabelSelectorOpIn, Values: []string{drainLabels[policy.DrainHeld]}}
	others := metav1.LabelSelectorRequirement{
		Operator: metav1.LabelSelectorOpNotIn, Values: []string{drainLabels[policy.DrainHeld], drainLabels[policy.DrainFree]},
	}
	shared, err := f.ensureBudget(ctx, agentBudget, others, max(len(view.pods)-1, 0))
	if err != nil {
		return err
	}
	if _, err := f.ensureBudget(ctx, heldBudget, held, allAgents); err != nil {
		return err
	}
	raised := false
	for _, change := range changes {
		if change.rule == policy.DrainInTurn && !raised {
			// This is written even if it changes nothing, to prove that the cache has the latest budget.
			if err := f.setMinAvailable(ctx, shared, max(shared.Spec.MinAvailable.IntValue(), minAvailable)); err != nil {
				return err
			}
			raised = true
		}
		if err := f.Patch(ctx, change.to, lockedPatch(change.from)); err != nil {
			return fmt.Errorf("set the drain rule of pod %s: %w", change.to.Name, err)
		}
		f.written[change.to.UID] = change.to.ResourceVersion
	}
	switch have := shared.Spec.MinAvailable.IntValue(); {
	case len(changes) > 0:
		f.hurry()
	case have < minAvailable, have > minAvailable && int(shared.Status.ExpectedPods) <= inTurn:
		// Until the disruption controller counts no more pods than these, it has not seen the last labels.
		return f.setMinAvailable(ctx, shared, minAvailable)
	}
	return nil
}

// drainVerdict is the policy's, but holds an agent that serves in a pod that is not Ready. A budget counts such a pod
// as missing. In the shared one it would keep every other agent from going, and its own eviction would take no turn.
func (v *fleetView) drainVerdict(disk *diskView) policy.Drain {
	verdict, pod := v.JudgeDrain(disk.place), disk.pod
	if verdict.Rule != policy.DrainInTurn || pod == nil || !podReady(pod) || podIs(pod, corev1.PodReady) {
		return verdict
	}
	return policy.Drain{Rule: policy.DrainHeld, Obstacles: []policy.DrainObstacle{{Reason: sidecarNotReady, Message: fmt.Sprintf(
		"pod %s/%s is not Ready because of a container or a readiness gate that was injected: mend that, or exclude the namespace from the injector", pod.Namespace, pod.Name)}}}
}

// agentChanges also counts the agents that go in turn.
func agentChanges(view *fleetView) (changes []agentChange, inTurn int) {
	for i := range view.pods {
		pod := &view.pods[i]
		// An agent whose StorageNode is gone is not known to the policy, and is held until it goes too.
		change := agentChange{from: pod, to: new(*pod)}
		change.to.ObjectMeta = *pod.ObjectMeta.DeepCopy()
		if disk := view.disk(agentPlace(pod)); disk != nil {
			change.rule = view.drainVerdict(disk).Rule
			markAgent(change.to, view.nodes[pod.Spec.NodeName], view.HoldsData(disk.place))
		}
		metav1.SetMetaDataLabel(&change.to.ObjectMeta, drainLabel, drainLabels[change.rule])
		if change.rule == policy.DrainInTurn {
			inTurn++
		}
		if !equality.Semantic.DeepEqual(&pod.ObjectMeta, &change.to.ObjectMeta) {
			// A patch writes its answer into the pod.
			change.to = change.to.DeepCopy()
			changes = append(changes, change)
		}
	}
	slices.SortFunc(changes, func(a, b agentChange) int { return cmp.Compare(a.stage(), b.stage()) })
	return changes, inTurn
}

// behindOwnWrites reports whether a view has an agent's pod as it was before the fleet changed or deleted it.
func (f *fleet) behindOwnWrites(view *fleetView) bool {
	for i := range view.pods {
		pod := &view.pods[i]
		age, err := resourceversion.CompareResourceVersion(pod.ResourceVersion, f.written[pod.UID])
		if err == nil && age < 0 || slices.Contains(f.stopped, pod.UID) && !deleting(pod) {
			return true
		}
	}
	clear(f.written)
	return false
}

// ensureBudget returns a budget that selects the agents by their label. One that has to be made or taken over
// starts with at least minAvailable.
func (f *fleet) ensureBudget(ctx context.Context, name string, rule metav1.LabelSelectorRequirement, minAvailable int) (*policyv1.PodDisruptionBudget, error) {
	rule.Key = drainLabel
	spec := policyv1.PodDisruptionBudgetSpec{
		Selector:     &metav1.LabelSelector{MatchLabels: componentLabels(agentComponent), MatchExpressions: []metav1.LabelSelectorRequirement{rule}},
		MinAvailable: new(intstr.FromInt(minAvailable)),
		// An agent whose kubelet is silent is not ready, and may well be serving.
		UnhealthyPodEvictionPolicy: new(policyv1.IfHealthyBudget),
	}
	have, err := find(ctx, f, f.options.Namespace, name, &policyv1.PodDisruptionBudget{})
	switch {
	case err != nil:
		return nil, err
	case have == nil:
		have = &policyv1.PodDisruptionBudget{ObjectMeta: f.ownMeta(name, agentComponent), Spec: spec}
		return have, f.Create(ctx, have)
	case have.Spec.MinAvailable == nil:
	case equality.Semantic.DeepEqual(have.Spec.Selector, spec.Selector) && (name == agentBudget || *have.Spec.MinAvailable == *spec.MinAvailable):
		return have, nil
	default:
		spec.MinAvailable = new(intstr.FromInt(max(minAvailable, have.Spec.MinAvailable.IntValue())))
	}
	patch := lockedPatch(have.DeepCopy())
	have.Spec = spec
	return have, f.Patch(ctx, have, patch)
}

func (f *fleet) setMinAvailable(ctx context.Context, budget *policyv1.PodDisruptionBudget, agents int) error {
	patch := lockedPatch(budget.DeepCopy())
	budget.Spec.MinAvailable = new(intstr.FromInt(agents))
	return f.Patch(ctx, budget, patch)
}

// takeTurn closes the shared budget, so that the fleet can restart an agent itself. It reports false if a
// drain has had the turn since the view was made. A later pass of budgetDrains opens the budget again.
func (f *fleet) takeTurn(ctx context.Context, view *fleetView) (bool, error) {
	shared, err := find(ctx, f, f.options.Namespace, agentBudget, &policyv1.PodDisruptionBudget{})
	if shared == nil {
		return false, err
	}
	// An eviction is noted in the budget before its pod is deleted, and stays there until that shows.
	if err := f.setMinAvailable(ctx, shared, len(view.pods)); err != nil || len(shared.Status.DisruptedPods) > 0 {
		return false, err
	}
	var now corev1.PodList
	if err := f.live.List(ctx, &now, client.InNamespace(f.options.Namespace), client.MatchingLabels(componentLabels(agentComponent))); err != nil {
		return false, err
	}
	return !slices.ContainsFunc(view.pods, func(seen corev1.Pod) bool {
		return !deleting(&seen) && !slices.ContainsFunc(now.Items, func(pod corev1.Pod) bool { return pod.UID == seen.UID && !deleting(&pod) })
	}), nil
}

// lockedPatch fails if the object has changed since it was read.
func lockedPatch(from client.Object) client.Patch {
	return client.MergeFromWithOptions(from, client.MergeFromWithOptimisticLock{})
}
