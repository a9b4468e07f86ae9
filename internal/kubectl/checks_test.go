package kubectl

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/kubectl/nodecheck"
	"github.com/codedvolume/codedvolume/internal/kubectl/own"
)

// sound is an installation on the nodes a to d, in which all is well. Each agent's address is its node's name.
func sound() *installation {
	labelled := func(of component) metav1.ObjectMeta {
		return metav1.ObjectMeta{Labels: map[string]string{own.ComponentLabel: string(of)}}
	}
	in := &installation{
		now: time.Now(), pods: map[component][]*corev1.Pod{},
		deployments: map[string]*appsv1.Deployment{
			"manager":    {ObjectMeta: labelled(componentManager), Spec: appsv1.DeploymentSpec{Replicas: new(int32(2))}},
			"controller": {ObjectMeta: labelled(componentController), Spec: appsv1.DeploymentSpec{Replicas: new(int32(1))}},
		},
		daemonSets: map[string]*appsv1.DaemonSet{"plugin": {ObjectMeta: labelled(componentPlugin)}},
		drivers:    map[string]*storagev1.CSIDriver{v1alpha1.DriverName: {}},
		classes:    map[string]*storagev1.StorageClass{"c": {Provisioner: v1alpha1.DriverName, Parameters: map[string]string{"k": "2", "r": "1"}}},
		nodes:      map[string]*corev1.Node{}, storage: map[string]*v1alpha1.StorageNode{}, csiNodes: map[string]*storagev1.CSINode{},
		addresses: map[string]string{}, probes: map[string]probe{},
	}
	for of, nodes := range map[component]string{componentManager: "ab", componentController: "a", componentPlugin: "abcd", componentAgent: "abcd"} {
		for _, node := range strings.Split(nodes, "") {
			in.pods[of] = append(in.pods[of], &corev1.Pod{
				Spec: corev1.PodSpec{NodeName: node}, Status: corev1.PodStatus{Conditions: []corev1.PodCondition{{Type: corev1.PodReady, Status: corev1.ConditionTrue}}},
			})
		}
	}
	for _, node := range strings.Split("abcd", "") {
		in.nodes[node], in.addresses[node] = &corev1.Node{}, node
		in.storage[node] = &v1alpha1.StorageNode{Status: v1alpha1.StorageNodeStatus{Conditions: []metav1.Condition{{Type: v1alpha1.ConditionReady, Status: metav1.ConditionTrue}}}}
		in.csiNodes[node] = &storagev1.CSINode{Spec: storagev1.CSINodeSpec{Drivers: []storagev1.CSINodeDriver{{Name: v1alpha1.DriverName}}}}
		in.probes[node] = probe{Report: nodecheck.Report{Unreachable: map[string]string{}}}
	}
	return in
}

// sever keeps each of some nodes from the agent on each of others.
func (in *installation) sever(from, to string) {
	for _, a := range from {
		for _, b := range to {
			in.probes[string(a)].Unreachable[string(b)] = "timeout"
		}
	}
}

func (in *installation) silence(node string) {
	in.storage[node].Status.Conditions[0].Status = metav1.ConditionFalse
}

// crash gives a pod a container that ran for a minute, was held back for five, and started again a while ago.
func (in *installation) crash(of component, reason string, ago time.Duration) {
	before := func(d time.Duration) metav1.Time { return metav1.NewTime(in.now.Add(-ago - d)) }
	in.pods[of][1].Status.ContainerStatuses = []corev1.ContainerStatus{{
		RestartCount: 9, State: corev1.ContainerState{Running: &corev1.ContainerStateRunning{StartedAt: before(0)}},
		LastTerminationState: corev1.ContainerState{
			Terminated: &corev1.ContainerStateTerminated{Reason: reason, ExitCode: 1, StartedAt: before(6 * time.Minute), FinishedAt: before(5 * time.Minute)},
		},
	}}
}

func TestDoctorBlamesWhatIsAtFault(t *testing.T) {
	refused := probe{err: errors.New("no route")}
	for name, c := range map[string]struct {
		harm func(*installation)
		want string
	}{
		"all is well":           {func(*installation) {}, ""},
		"a node has just died":  {func(in *installation) { in.sever("abc", "d"); in.probes["d"] = refused }, "d csi-node, d agent"},
		"a Node is deleted":     {func(in *installation) { in.sever("abc", "d"); delete(in.nodes, "d") }, "d csi-node, d agent"},
		"an agent has died":     {func(in *installation) { in.sever("abcd", "d") }, "d agent"},
		"an agent hangs":        {func(in *installation) { in.silence("d") }, "d agent"},
		"a node is cut off":     {func(in *installation) { in.sever("abc", "d"); in.sever("d", "abc"); in.silence("d") }, "d network, d agent"},
		"a node cannot send":    {func(in *installation) { in.sever("d", "abc") }, "d network"},
		"one link is broken":    {func(in *installation) { in.sever("a", "b") }, "a network"},
		"a policy blocks all":   {func(in *installation) { in.sever("abcd", "abcd") }, "a network, b network, c network, d network"},
		"one kubelet is closed": {func(in *installation) { in.probes["d"] = refused }, "d csi-node"},
		"exec works nowhere": {func(in *installation) {
			in.probes = map[string]probe{"a": refused, "b": refused, "c": refused, "d": refused}
		}, "exec"},
		"a manager is up between crashes":  {func(in *installation) { in.crash(componentManager, "OOMKilled", time.Minute) }, "manager"},
		"a manager crashed long ago":       {func(in *installation) { in.crash(componentManager, "Error", time.Hour) }, ""},
		"a manager's node has restarted":   {func(in *installation) { in.crash(componentManager, "Unknown", time.Minute) }, ""},
		"an agent is up between crashes":   {func(in *installation) { in.crash(componentAgent, "Error", time.Minute) }, "b agent"},
		"a manager is missing":             {func(in *installation) { in.pods[componentManager] = in.pods[componentManager][:1] }, "manager"},
		"no manager leads, so none counts": {func(in *installation) { in.leaderless = true; in.silence("d") }, "manager"},
		"the controller is deleted":        {func(in *installation) { delete(in.deployments, "controller") }, "csi-controller"},
		"the CSIDriver is deleted":         {func(in *installation) { clear(in.drivers) }, "csi-controller"},
		"the DaemonSet is deleted":         {func(in *installation) { clear(in.daemonSets); delete(in.pods, componentPlugin) }, "csi-node"},
		"a plugin has not registered":      {func(in *installation) { delete(in.csiNodes, "c") }, "c csi-node"},
		"a new node has no plugin":         {func(in *installation) { in.nodes["e"] = &corev1.Node{} }, "e csi-node"},
		"a node is not meant to have one": {func(in *installation) {
			in.nodes["e"] = &corev1.Node{Spec: corev1.NodeSpec{Taints: []corev1.Taint{{Key: "gpu", Effect: corev1.TaintEffectNoSchedule}}}}
		}, ""},
		"too few nodes accept shards": {func(in *installation) {
			in.storage["a"].Status.AcceptsShards, in.storage["b"].Status.AcceptsShards = new(false), new(false)
		}, "class"},
		"an engine keeps crashing":               {func(in *installation) { in.restartEngine(137) }, "engines"},
		"an engine was upgraded, and taken back": {func(in *installation) { in.restartEngine(75) }, ""},
		"an engine waits its turn":               {func(in *installation) { in.volumes = []v1alpha1.CodedVolume{withOldEngine("a", "Queued")} }, ""},
		"the engines' upgrade has stopped":       {func(in *installation) { in.volumes = []v1alpha1.CodedVolume{withOldEngine("a", "UpgradeStopped")} }, "engines"},
		"a volume has lost blocks": {func(in *installation) {
			in.volumes = []v1alpha1.CodedVolume{{Status: v1alpha1.CodedVolumeStatus{Provisioned: true, LostBytes: 4096}}}
		}, "volumes"},
	} {
		in := sound()
		c.harm(in)
		r := in.diagnose(in.nodeNames(), true)
		var got []string
		for _, f := range r.failures() {
			got = append(got, strings.TrimSpace(fmt.Sprint(f.Node, " ", f.Name)))
		}
		if strings.Join(got, ", ") != c.want || slices.ContainsFunc(r.failures(), func(f check) bool { return f.Remedy == "" }) {
			t.Errorf("%s: want %q to fail, with remedies:\n%s", name, c.want, r.text())
		}
	}
}

func TestDoctorAsksForANodeThatIsAwayBeforeAWeakerCode(t *testing.T) {
	in := sound()
	in.classes["c"].Parameters["k"] = "3"
	in.silence("d")
	const want = "bring back, reopen or make room on d, or add nodes; only if they will not be back: k=2, r=1 fits now"
	if f := in.classChecks()[0]; f.OK || !strings.HasPrefix(f.Remedy, want) {
		t.Errorf("%+v", f)
	}
}
