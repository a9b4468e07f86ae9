package testbed

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// DataDir is where a node keeps its shards.
const DataDir = "/var/lib/codedvolume"

// OnNode runs a shell script on a node.
func (c *Cluster) OnNode(node, script string) string {
	return c.Docker("exec", node, "bash", "-euo", "pipefail", "-c", script)
}

// Kill cuts the nodes' power.
func (c *Cluster) Kill(nodes ...string) { c.Docker(append([]string{"kill"}, nodes...)...) }

// Start boots nodes, in order.
func (c *Cluster) Start(nodes ...string) { c.Docker(append([]string{"start"}, nodes...)...) }

// AgentPod names a node's agent.
func AgentPod(node string) string { return "agent-" + node }

// stoppedLabel marks the nodes on which stopPolicy refuses an agent, for as long as they are cordoned. The
// manager would otherwise start those that a volume needs.
const (
	stoppedLabel = "e2e.codedvolume.io/agent-stopped"
	stopPolicy   = `
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: {name: e2e-agent-stopped}
spec:
  paramKind: {apiVersion: v1, kind: Node}
  matchConstraints:
    resourceRules: [{apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods]}]
  validations:
    - expression: "!has(params.spec.unschedulable) || object.metadata.name != 'agent-' + params.metadata.name"
      message: a test has stopped this agent
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata: {name: e2e-agent-stopped}
spec:
  policyName: e2e-agent-stopped
  validationActions: [Deny]
  matchResources:
    objectSelector: {matchLabels: {app.kubernetes.io/component: agent}}
  paramRef:
    selector: {matchLabels: {` + stoppedLabel + `: "true"}}
    parameterNotFoundAction: Allow
`
)

// StopAgents takes the nodes' agents away until the nodes are uncordoned.
func (c *Cluster) StopAgents(nodes ...string) {
	c.Apply(SystemNamespace, stopPolicy)
	c.Kubectl(append([]string{"cordon"}, nodes...)...)
	c.Kubectl(slices.Concat([]string{"label", "nodes", "--overwrite"}, nodes, []string{stoppedLabel + "=true"})...)
	Eventually(func() error {
		_, err := c.TryKubectl("run", AgentPod(nodes[len(nodes)-1]), "--namespace", SystemNamespace, "--image", "none",
			"--labels", "app.kubernetes.io/component=agent", "--dry-run=server")
		return err
	}).Should(MatchError(ContainSubstring("a test has stopped this agent")))
	c.DeleteAgents(nodes...)
}

// DeleteAgents deletes the nodes' agent pods, and returns when they are gone. It cuts their lingering short.
func (c *Cluster) DeleteAgents(nodes ...string) {
	args := []string{"delete", "pod", "--namespace", SystemNamespace, "--grace-period", "1"}
	for _, node := range nodes {
		args = append(args, AgentPod(node))
	}
	c.Kubectl(args...)
}

// Throttle lets about a megabyte a second reach the pod that is now the node's agent, until release is called.
func (c *Cluster) Throttle(node string) (release func()) {
	var pod corev1.Pod
	Expect(c.Get(SystemNamespace, AgentPod(node), &pod)).To(Succeed())
	link := c.OnNode(node, "ip -o route get "+pod.Status.PodIP+" | cut -d' ' -f3")
	c.OnNode(node, "tc qdisc add dev "+link+" root tbf rate 8mbit burst 128kb latency 200ms")
	return sync.OnceFunc(func() {
		c.OnNode(node, fmt.Sprintf("[ ! -e /sys/class/net/%s ] || tc qdisc delete dev %[1]s root", link))
	})
}

// Traffic is the kernel's count of the bytes that crossed a node's network interface, headers included.
type Traffic struct{ Received, Sent int64 }

// TrafficSinceBoot reads a node's counters.
func (c *Cluster) TrafficSinceBoot(node string) Traffic {
	var traffic Traffic
	_, err := fmt.Sscan(c.OnNode(node, "cat /sys/class/net/eth0/statistics/{rx,tx}_bytes"), &traffic.Received, &traffic.Sent)
	Expect(err).NotTo(HaveOccurred())
	return traffic
}

// CountTraffic returns a function that reads a node's traffic from now on.
func (c *Cluster) CountTraffic(node string) func() Traffic {
	start := c.TrafficSinceBoot(node)
	return func() Traffic {
		now := c.TrafficSinceBoot(node)
		return Traffic{now.Received - start.Received, now.Sent - start.Sent}
	}
}

// StorageNode reads a node's StorageNode.
func (c *Cluster) StorageNode(node string) v1alpha1.StorageNode {
	var storage v1alpha1.StorageNode
	Expect(c.Get("", node, &storage)).To(Succeed())
	return storage
}

// Heal starts and uncordons every node, and waits until all of the product runs again.
func (c *Cluster) Heal() {
	c.Start(append([]string{ControlPlane}, c.Workers...)...)
	Eventually(func() (string, error) {
		return c.TryKubectl(append([]string{"uncordon"}, c.Workers...)...)
	}).ShouldNot(BeEmpty())
	c.Kubectl("label", "nodes", "--selector", stoppedLabel, stoppedLabel+"-")
	c.AwaitNodes(c.Workers...)
}

// AwaitNodes waits until the workers, their agents and their CSI plugins serve.
func (c *Cluster) AwaitNodes(nodes ...string) {
	boots := strings.Fields(c.Docker(append([]string{"inspect", "--format", "{{.State.StartedAt}}"}, nodes...)...))
	for i, node := range nodes {
		boot, err := time.Parse(time.RFC3339Nano, boots[i])
		Expect(err).NotTo(HaveOccurred())
		Eventually(func(g Gomega) {
			var machine corev1.Node
			g.Expect(c.Get("", node, &machine)).To(Succeed())
			g.Expect(machine.Spec.Taints).To(BeEmpty(), "%s is tainted", node)
			for _, component := range []string{"agent", "csi-node"} {
				pods, err := c.Pods(component)
				g.Expect(err).NotTo(HaveOccurred())
				g.Expect(slices.ContainsFunc(pods, func(pod corev1.Pod) bool {
					return pod.Spec.NodeName == node && readySince(&pod, boot)
				})).To(BeTrue(), "%s has no ready %s pod", node, component)
			}
			var storage v1alpha1.StorageNode
			g.Expect(c.Get("", node, &storage)).To(Succeed())
			g.Expect(meta.IsStatusConditionTrue(storage.Status.Conditions, v1alpha1.ConditionReady)).
				To(BeTrue(), "StorageNode %s is not Ready: %v", node, storage.Status.Conditions)
		}).Should(Succeed())
	}
}

// readySince is false for a status that was written before the pod's node last booted.
func readySince(pod *corev1.Pod, boot time.Time) bool {
	for _, container := range pod.Status.ContainerStatuses {
		running := container.State.Running
		if !container.Ready || running == nil || running.StartedAt.Time.Before(boot.Truncate(time.Second)) {
			return false
		}
	}
	return len(pod.Status.ContainerStatuses) > 0 && pod.DeletionTimestamp == nil
}

// Except returns the nodes that are not among those left out.
func Except(nodes []string, leftOut ...string) []string {
	return slices.DeleteFunc(slices.Clone(nodes), func(node string) bool { return slices.Contains(leftOut, node) })
}
