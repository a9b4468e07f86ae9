package controllers

import (
	"context"
	"slices"
	"strings"
	"testing"

	admissionv1 "k8s.io/api/admissionregistration/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

func cpuAndMemory(cpu, memory string) corev1.ResourceList {
	return corev1.ResourceList{corev1.ResourceCPU: resource.MustParse(cpu), corev1.ResourceMemory: resource.MustParse(memory)}
}

func (w *world) setAllocatable(name string, pods int) {
	w.Helper()
	w.must(api.Status().Patch(w.Context(), node(name), mergePatch(`{"status":{"allocatable":{"cpu":"1","memory":"1Gi","pods":"%d"}}}`, pods)))
}

// occupy binds a pod to a node, as the scheduler does with one that fits.
func (w *world) occupy(name, node string, requests corev1.ResourceList) *corev1.Pod {
	w.Helper()
	pod := &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{Namespace: userNamespace, Name: name},
		Spec: corev1.PodSpec{
			NodeName: node, Containers: []corev1.Container{{Name: "app", Image: "app", Resources: corev1.ResourceRequirements{Requests: requests}}},
		},
	}
	w.must(api.Create(w.Context(), pod))
	return pod
}

// createForTest makes an object of a kind that the world does not clear away.
func (w *world) createForTest(obj client.Object) {
	w.Helper()
	w.must(api.Create(w.Context(), obj))
	w.Cleanup(func() { w.must(api.Delete(context.Background(), obj)) })
}

// awaitAdmission waits until the API server makes a change to a new pod of the operator's.
func (w *world) awaitAdmission(node string, changed func(*corev1.Pod) bool) {
	w.Helper()
	w.eventually("admission to change pods", func() bool {
		pod := &corev1.Pod{
			ObjectMeta: metav1.ObjectMeta{Namespace: operatorNamespace, Name: "trial"},
			Spec:       corev1.PodSpec{NodeName: node, Containers: []corev1.Container{{Name: "app", Image: "app"}}},
		}
		w.must(api.Create(w.Context(), pod, client.DryRunAll))
		return changed(pod)
	})
}

func (w *world) expectRequests(pod *corev1.Pod, cpu, memory string) {
	w.Helper()
	if got := pod.Spec.Containers[0].Resources.Requests; got.Cpu().String() != cpu || got.Memory().String() != memory {
		w.Errorf("pod %s requests %s and %s, want %s and %s", pod.Name, got.Cpu(), got.Memory(), cpu, memory)
	}
}

// The kubelet kills pods for a critical one whose requests, or whose place in the count of pods, do not fit.
func TestNoPodIsStartedThatDoesNotFitItsNode(t *testing.T) {
	w := newWorld(t, 4)
	w.createForTest(&corev1.LimitRange{
		ObjectMeta: metav1.ObjectMeta{Namespace: operatorNamespace, Name: "defaults"},
		Spec:       corev1.LimitRangeSpec{Limits: []corev1.LimitRangeItem{{Type: corev1.LimitTypeContainer, Default: cpuAndMemory("2", "2Gi")}}},
	})
	w.awaitAdmission("n0", func(pod *corev1.Pod) bool { return len(pod.Spec.Containers[0].Resources.Requests) > 0 })
	volumes := []*v1alpha1.CodedVolume{w.create(newVolume("first", 2, 2)), w.create(newVolume("second", 2, 2))}

	// The agent, a tenant and two consumers leave one slot, no CPU and 64Mi. Two engines are asked for at once.
	w.setAllocatable("n0", 5)
	tenant := w.occupy("tenant", "n0", cpuAndMemory("950m", "832Mi"))
	for _, v := range volumes {
		w.consumer(v, v.Name+"-app", "n0", true)
	}
	for _, v := range volumes {
		w.must(api.Status().Patch(t.Context(), v, mergePatch(`{"status":{"requestedNode":"n0"}}`)))
	}
	var waiting int
	w.eventually("a volume to say why it waits", func() bool {
		waiting = slices.IndexFunc(volumes, func(v *v1alpha1.CodedVolume) bool {
			return strings.Contains(meta.FindStatusCondition(w.refresh(v).Conditions, v1alpha1.ConditionReady).Message, "node n0 has all the pods that it may")
		})
		return waiting >= 0
	})
	w.awaitEvent(volumes[waiting].Name+"-app", "EngineRefused")
	w.attach(volumes[1-waiting], "n0")
	engine := w.enginePod(volumes[1-waiting])
	if w.expectRequests(engine, "0", "64Mi"); engine.Spec.PriorityClassName != "system-node-critical" {
		t.Errorf("the engine's priority is %q, so it may be evicted before its consumer", engine.Spec.PriorityClassName)
	}

	if got := containerNamed(engine, holderContainer).Resources.Requests; !got.Cpu().IsZero() || !got.Memory().IsZero() {
		t.Errorf("the holder requests %v", got)
	}

	w.must(api.Delete(t.Context(), tenant))
	w.attach(volumes[waiting], "n0")
	w.expectRequests(w.enginePod(volumes[waiting]), "50m", "128Mi")

	// An agent waits too.
	w.setAllocatable("n1", 1)
	tenant = w.occupy("other", "n1", nil)
	w.must(api.Delete(t.Context(), w.agentPod("n1")))
	w.awaitEvent("n1", "AgentRefused")
	if w.agentPod("n1") != nil {
		t.Error("the agent was started on a full node")
	}
	w.must(api.Delete(t.Context(), tenant))
	w.eventually("the agent", func() bool { return w.agentPod("n1") != nil })
}

func TestBackgroundWorkLeavesAFullNode(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	w.setAllocatable(v.Status.Shards[0].Node, 1)
	w.snapshot(v, "nightly")
	w.awaitEvent("data", "EngineMoved")
}

// injectSidecar adds a container to the operator's pods on one node, whatever their labels say.
func (w *world) injectSidecar(node string) {
	policy := &admissionv1.MutatingAdmissionPolicy{
		ObjectMeta: metav1.ObjectMeta{Name: "sidecar"},
		Spec: admissionv1.MutatingAdmissionPolicySpec{
			MatchConstraints: &admissionv1.MatchResources{ResourceRules: []admissionv1.NamedRuleWithOperations{{
				RuleWithOperations: admissionv1.RuleWithOperations{
					Operations: []admissionv1.OperationType{admissionv1.Create},
					Rule:       admissionv1.Rule{APIGroups: []string{""}, APIVersions: []string{"v1"}, Resources: []string{"pods"}},
				},
			}}},
			MatchConditions: []admissionv1.MatchCondition{{
				Name: "node", Expression: "request.namespace == '" + operatorNamespace + "' && object.spec.?nodeName.orValue('') == '" + node + "'",
			}},
			ReinvocationPolicy: admissionv1.NeverReinvocationPolicy,
			Mutations: []admissionv1.Mutation{{PatchType: admissionv1.PatchTypeJSONPatch, JSONPatch: &admissionv1.JSONPatch{
				Expression: `[JSONPatch{op: "add", path: "/spec/containers/-", value: Object.spec.containers{name: "a-proxy", image: "proxy",
					resources: Object.spec.containers.resources{requests: {"cpu": "930m"}}}}]`,
			}}},
		},
	}
	w.createForTest(policy)
	w.createForTest(&admissionv1.MutatingAdmissionPolicyBinding{
		ObjectMeta: metav1.ObjectMeta{Name: policy.Name}, Spec: admissionv1.MutatingAdmissionPolicyBindingSpec{PolicyName: policy.Name},
	})
	w.awaitAdmission(node, hasSidecar)
}

// reportEngine says what the kubelet would of a pod whose sidecar runs on, and is never ready.
func (w *world) reportEngine(pod *corev1.Pod, ready bool, state string) {
	w.Helper()
	w.must(api.Status().Patch(w.Context(), pod, mergePatch(`{"status":{"phase":"Running","conditions":[{"type":"Ready","status":"False"}],
		"containerStatuses":[{"name":"a-proxy","state":{"running":{}}},{"name":"engine","ready":%t,"state":%s}]}}`, ready, state)))
}

func TestASidecarHidesNothingAndHoldsNothingUp(t *testing.T) {
	const meshed = "meshed"
	w := newWorld(t, 3)
	w.addNode(meshed)
	w.awaitAgents()
	w.setAllocatable(meshed, 10)
	w.injectSidecar(meshed)
	v := w.create(newVolume("data", 2, 2))
	consumer := w.consumer(v, "app", meshed, true)
	w.write(w.attach(v, meshed), 0)
	dead := w.enginePod(v)
	w.expectRequests(dead, "20m", "128Mi")
	for _, pod := range []*corev1.Pod{dead, w.agentPod(meshed)} {
		if pod.Labels["sidecar.istio.io/inject"] != "false" || pod.Annotations["linkerd.io/inject"] != "disabled" {
			t.Errorf("pod %s does not opt out of meshes", pod.Name)
		}
	}

	w.reportEngine(dead, false, `{"terminated":{"exitCode":0}}`)
	w.eventually("a new engine", func() bool {
		engine := w.refresh(v).Attachment
		return engine != nil && engine.Ready && engine.Pod != dead.Name
	})
	if w.exists(consumer) || w.exists(dead) {
		t.Fatal("the dead engine's pod, or its consumer, is left")
	}
	w.verify(w.engine(v).volume, 0)

	// From here on the kubelet finishes no deletion, as when a sidecar ignores SIGTERM.
	engine := w.enginePod(v)
	w.kubelet.setDown(meshed, true)
	w.reportEngine(engine, true, `{"running":{}}`)
	w.must(api.Status().Patch(t.Context(), v, mergePatch(`{"status":{"attachment":{"ready":false}}}`)))
	w.eventually("the engine to count as ready", func() bool { return w.refresh(v).Attachment.Ready })
	w.detach(v)
	w.eventually("the order to stop", func() bool {
		w.get(operatorNamespace, engine.Name, engine)
		return ordersOf(engine).Stop
	})
	w.reportEngine(engine, false, `{"terminated":{"exitCode":0}}`)
	w.eventually("the engine's pod to go", func() bool { return !w.exists(engine) })
}

func TestAnAgentIsReadyIfItsOwnContainerIs(t *testing.T) {
	for name, tt := range map[string]struct {
		own, containers, pod, gated, want bool
	}{
		"all is well":                    {own: true, containers: true, pod: true, want: true},
		"a sidecar is not ready":         {own: true, want: true},
		"an injected gate is shut":       {own: true, containers: true, gated: true, want: true},
		"only the sidecar is":            {},
		"its node has gone silent since": {own: true, containers: true},
	} {
		pod := &corev1.Pod{ObjectMeta: metav1.ObjectMeta{Labels: componentLabels(agentComponent)}}
		pod.Status.ContainerStatuses = []corev1.ContainerStatus{{Name: "a-proxy", Ready: !tt.own}, {Name: agentComponent, Ready: tt.own}}
		for condition, holds := range map[corev1.PodConditionType]bool{corev1.ContainersReady: tt.containers, corev1.PodReady: tt.pod} {
			if holds {
				pod.Status.Conditions = append(pod.Status.Conditions, corev1.PodCondition{Type: condition, Status: corev1.ConditionTrue})
			}
		}
		if tt.gated {
			pod.Spec.ReadinessGates = []corev1.PodReadinessGate{{ConditionType: "example.com/gate"}}
		}
		if got := podReady(pod); got != tt.want {
			t.Errorf("%s: ready: %t", name, got)
		}
	}
}
