package controllers

import (
	"slices"
	"strings"
	"sync"
	"testing"

	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/intstr"
	"k8s.io/client-go/kubernetes"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// countBudgets writes each budget's status, as one pass of Kubernetes' disruption controller does.
func (w *world) countBudgets() {
	w.Helper()
	var budgets policyv1.PodDisruptionBudgetList
	w.must(api.List(w.Context(), &budgets))
	for _, budget := range budgets.Items {
		selector, err := metav1.LabelSelectorAsSelector(budget.Spec.Selector)
		w.must(err)
		var pods corev1.PodList
		w.must(api.List(w.Context(), &pods, client.MatchingLabelsSelector{Selector: selector}))
		status := policyv1.PodDisruptionBudgetStatus{
			ObservedGeneration: budget.Generation, DesiredHealthy: budget.Spec.MinAvailable.IntVal, ExpectedPods: int32(len(pods.Items)),
		}
		for _, pod := range pods.Items {
			if !deleting(&pod) && podIs(&pod, corev1.PodReady) {
				status.CurrentHealthy++
			}
		}
		// No eviction is under way, so none is left in disruptedPods.
		status.DisruptionsAllowed = max(status.CurrentHealthy-status.DesiredHealthy, 0)
		budget.Status = status
		w.must(ignoreStale(api.Status().Update(w.Context(), &budget)))
	}
}

// evict asks the API server once to evict an agent. A refusal that kubectl drain would give up on fails the test.
func (w *world) evict(node string, dryRun ...string) bool {
	w.Helper()
	eviction := &policyv1.Eviction{
		TypeMeta:   metav1.TypeMeta{APIVersion: "policy/v1", Kind: "Eviction"},
		ObjectMeta: metav1.ObjectMeta{Namespace: operatorNamespace, Name: agentPodName(policy.Place(node))}, DeleteOptions: &metav1.DeleteOptions{DryRun: dryRun},
	}
	err := kubernetes.NewForConfigOrDie(adminConfig).CoreV1().RESTClient().Post().
		Namespace(operatorNamespace).Resource("pods").Name(eviction.Name).SubResource("eviction").Body(eviction).MaxRetries(0).Do(w.Context()).Error()
	if err != nil && !apierrors.IsTooManyRequests(err) && !apierrors.IsNotFound(err) {
		w.Errorf("evicting the agent of %s: %v", node, err)
	}
	return err == nil
}

// evictable returns those of the nodes whose agent the API server would let go now.
func (w *world) evictable(nodes ...string) string {
	w.Helper()
	w.countBudgets()
	return strings.Join(slices.DeleteFunc(slices.Clone(nodes), func(n string) bool { return !w.evict(n, metav1.DryRunAll) }), " ")
}

func (w *world) drain(name string) {
	w.Helper()
	w.cordon(true, name)
	w.eventually("the drain of "+name, func() bool {
		w.countBudgets()
		return w.agentPod(name) == nil || w.evict(name)
	})
}

func (w *world) cordon(on bool, names ...string) {
	w.Helper()
	for _, name := range names {
		w.patch(node(name), `{"spec":{"unschedulable":%t}}`, on)
	}
}

// createOn makes a volume with a shard on each of the nodes.
func (w *world) createOn(name string, k int32, nodes ...string) *v1alpha1.CodedVolume {
	w.Helper()
	for _, n := range nodes {
		w.patch(node(n), `{"metadata":{"labels":{%q:"yes"}}}`, name)
	}
	v := newVolume(name, k, int32(len(nodes))-k)
	v.Spec.NodeSelector = map[string]string{name: "yes"}
	return w.create(v)
}

func (w *world) awaitDrainBlocked(node, text string) {
	w.Helper()
	w.eventually("an event on "+node+" that says "+text, func() bool {
		var events corev1.EventList
		w.must(api.List(w.Context(), &events, client.MatchingFields{"involvedObject.name": node, "reason": "DrainBlocked"}))
		return slices.ContainsFunc(events.Items, func(e corev1.Event) bool { return strings.Contains(e.Message, text) })
	})
}

func TestDrainsAreDecidedNodeByNode(t *testing.T) {
	all := []string{"n0", "n1", "n2", "n3", "n4", "n5", "n6", "n7", "n8"}
	w := newWorld(t, len(all), func(w *world) {
		w.must(api.Create(t.Context(), &policyv1.PodDisruptionBudget{
			// This is what release 0.1.0 leaves.
			ObjectMeta: metav1.ObjectMeta{Namespace: operatorNamespace, Name: agentBudget, Labels: componentLabels(agentComponent)},
			Spec: policyv1.PodDisruptionBudgetSpec{
				Selector:     &metav1.LabelSelector{MatchLabels: componentLabels(agentComponent)},
				MinAvailable: new(intstr.FromInt(len(all))), UnhealthyPodEvictionPolicy: new(policyv1.AlwaysAllow),
			},
		}))
	})
	v := w.createOn("data", 2, all[:4]...)
	w.createOn("other", 2, all[4:8]...)
	w.consumer(v, "app", "n8", true)
	log := w.attach(v, "n8")
	only := func(nodes string) func() bool { return func() bool { return w.evictable(all...) == nodes } }
	w.eventually("any node to be free to go first", only(strings.Join(all, " ")))

	// With no manager to step in, the API server alone must let just one go.
	w.stopManager()
	w.cordon(true, all[:4]...)
	var racing sync.WaitGroup
	for _, name := range all[:4] {
		racing.Go(func() { w.evict(name) })
	}
	racing.Wait()
	left := slices.DeleteFunc(slices.Clone(all[:4]), func(n string) bool { pod := w.agentPod(n); return pod == nil || deleting(pod) })
	if len(left) != 3 {
		t.Fatalf("four evictions at once left the agents of %v", left)
	}
	gone := all[slices.IndexFunc(all, func(n string) bool { return !slices.Contains(left, n) })]
	w.startManager()
	w.eventually("the other volume's nodes to be free to go", func() bool {
		if free := w.evictable(left...); free != "" {
			t.Fatalf("%s could follow %s", free, gone)
		}
		return w.agentPod(gone) == nil && only("n4 n5 n6 n7 n8")()
	})
	w.write(log, 0)
	w.awaitDrainBlocked(left[0], `volume default/data has 3 of 4 shards ready`)
	w.drain("n4")
	w.drain("n8")
	w.awaitDrainBlocked("n8", "engine cannot be evicted: volume default/data is in use by pod default/app")
	w.consistently("the drained nodes have no agent, and hold the rest", func() bool { return w.evictable(all[:8]...) == "" })

	w.kubelet.setRepairRate(16 << 10)
	w.cordon(false, gone)
	w.awaitPhase(v, v1alpha1.PhaseRepairing)
	w.consistently("an agent that is catching up holds the others", func() bool { return w.evictable(left...) == "" })
	w.kubelet.setRepairRate(0)
	w.must(api.Delete(t.Context(), w.agentPod(gone)))
	w.drain(left[0])
	w.verify(log, 0)
}

func TestCordonedNodesGetBackTheAgentsThatAVolumeNeeds(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	log := w.attach(v, "n3")
	w.write(log, 0)

	w.stopManager()
	for _, name := range []string{"n0", "n1", "n2"} {
		w.cordon(true, name)
		w.must(api.Delete(t.Context(), w.agentPod(name), client.GracePeriodSeconds(0)))
	}
	w.startManager()
	w.write(log, 1)
	w.eventually("every agent", func() bool { return w.agentPod("n0") != nil && w.agentPod("n1") != nil && w.agentPod("n2") != nil })
	w.awaitPhase(v, v1alpha1.PhaseHealthy)

	w.drain("n0")
	w.awaitPhase(v, v1alpha1.PhaseDegraded)
	w.eventually("the agent to go", func() bool { return w.agentPod("n0") == nil })
	w.consistently("an agent that can be spared stays away", func() bool { return w.agentPod("n0") == nil })
	w.verify(log, 0, 1)
}

func TestANodePoolIsReplaced(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	w.write(w.attach(v, "n3"), 0)
	left := func(name string) func() bool {
		return func() bool { return w.refresh(v).Phase == v1alpha1.PhaseHealthy && !slices.Contains(nodesOf(v), name) }
	}

	// The volume's repairDelay is an hour.
	w.addNode("n4")
	w.drain("n0")
	w.awaitCondition(v, v1alpha1.ConditionRedundant, "WaitingForNode")
	w.must(api.Delete(t.Context(), node("n0")))
	w.eventually("the shard of a deleted Node to be rebuilt", left("n0"))

	w.drain("n1")
	w.stopManager()
	w.must(api.Delete(t.Context(), node("n1")))
	w.must(api.Delete(t.Context(), w.storageNode("n1")))
	w.addNode("n5")
	w.options.EvictOnCordon = true
	w.startManager()
	w.eventually("the same with its StorageNode deleted too", left("n1"))

	w.eventually("a drain to be held before it begins", func() bool { return w.evictable("n2") == "" })
	w.cordon(true, "n2")
	w.awaitDrainBlocked("n2", "volume default/data has a shard on the node, which must move")
	w.consistently("the drain waits for a spare node", func() bool { return w.evictable("n2") == "" })
	w.addNode("n6")
	w.drain("n2")
	if !left("n2")() || v.Status.LastRepair.Method != v1alpha1.RepairCopy {
		t.Errorf("the drain ended before the shard was copied: %+v", v.Status)
	}
	w.verifyWithout(v, []int{slices.Index(currentNodes(v), "n3")}, 0)
}

func TestAnUnreadySidecarHoldsOnlyItsOwnNode(t *testing.T) {
	all := []string{"n0", "n1", "n2", "n3"}
	w := newWorld(t, len(all))
	w.createOn("data", 2, all...)
	report := func(sidecar corev1.ConditionStatus) {
		w.must(api.Status().Patch(t.Context(), w.agentPod("n0"), mergePatch(`{"status":{
			"conditions":[{"type":"Ready","status":%[1]q},{"type":"ContainersReady","status":%[1]q}],
			"containerStatuses":[{"name":"agent","image":"i","imageID":"","ready":true,"restartCount":0}]}}`, sidecar)))
	}
	report(corev1.ConditionFalse)
	w.eventually("any other node to be free to go first", func() bool { return w.evictable(all...) == "n1 n2 n3" })
	w.cordon(true, "n0")
	w.awaitDrainBlocked("n0", "that was injected")
	report(corev1.ConditionTrue)
	w.drain("n0")
}
