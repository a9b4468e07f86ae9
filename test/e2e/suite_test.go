//go:build e2e

// Package e2e tests the product on the kind cluster of `make cluster`. Specs labelled soak run in `make soak` only.
package e2e

import (
	"fmt"
	"testing"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"

	"github.com/codedvolume/codedvolume/test/e2e/testbed"
)

// fillBytes makes a shard much larger than what a writer adds during a spec.
const fillBytes = 96 * testbed.MiB

var (
	cluster *testbed.Cluster
	// namespace is the running spec's own.
	namespace string

	soak = Label("soak")
	// Each of these marks the specs of one of the soak's parts on kind.
	live   = Label("live")
	outage = Label("outage")
)

func TestKind(t *testing.T) {
	RegisterFailHandler(Fail)
	RunSpecs(t, "kind")
}

var _ = BeforeSuite(func() {
	cluster = testbed.Connect("../..", func(format string, args ...any) {
		GinkgoWriter.Printf("%s %s\n", time.Now().Format(time.TimeOnly), fmt.Sprintf(format, args...))
	})
	cluster.Reset()
})

// Every spec ends by showing that whatever it did can be undone: the nodes return, and its volumes go.
var _ = BeforeEach(func() {
	namespace = fmt.Sprintf("e2e-%d", time.Now().UnixMilli())
	cluster.CreateNamespace(namespace)
	DeferCleanup(func() {
		cluster.Heal()
		cluster.Kubectl("delete", "statefulsets,codedvolumes", "--all", "--namespace", namespace, "--timeout", testbed.Patience.String())
		cluster.Kubectl("delete", "namespace", namespace, "--wait=false")
	})
})

var _ = JustAfterEach(func() {
	if CurrentSpecReport().Failed() {
		GinkgoWriter.Println(cluster.Describe(namespace))
	}
})

// busyVolume returns a filled volume, 4+2 unless spec says otherwise, with a writer on the node of its last shard.
func busyVolume(spec ...string) (*testbed.Volume, *testbed.Writer) {
	GinkgoHelper()
	return filledVolume(fillBytes, spec)
}

// lightVolume is a quicker busyVolume, for a spec that measures no traffic.
func lightVolume(spec ...string) (*testbed.Volume, *testbed.Writer) {
	GinkgoHelper()
	return filledVolume(16*testbed.MiB, spec)
}

func filledVolume(bytes int64, spec []string) (*testbed.Volume, *testbed.Writer) {
	GinkgoHelper()
	By("filling a volume")
	volume := cluster.CreateVolume(namespace, "data", append(spec, "size: 1Gi")...)
	nodes := volume.Nodes()
	return volume, volume.StartWriter(nodes[len(nodes)-1], bytes)
}

// verifyThrough checks every file while only k shards are in reach, the one on node among them.
func verifyThrough(volume *testbed.Volume, writer *testbed.Writer, node string) {
	GinkgoHelper()
	By("verifying every file with two other shards away")
	writer.AwaitProgress()
	writer.Stop()
	// A short delay would have those two rebuilt elsewhere, on the first node that returns.
	cluster.Kubectl("patch", "codedvolume", volume.Name, "--namespace", volume.Namespace, "--type", "merge", "--patch", `{"spec": {"repairDelay": "1h"}}`)
	cluster.StopAgents(testbed.Except(volume.Nodes(), node, writer.Node)[:2]...)
	writer.Verify()
}

func systemPod(name string) corev1.Pod {
	GinkgoHelper()
	var pod corev1.Pod
	Expect(cluster.Get(testbed.SystemNamespace, name, &pod)).To(Succeed())
	return pod
}

// awaitOperator waits until the manager and the CSI controller run.
func awaitOperator() {
	GinkgoHelper()
	cluster.Kubectl("rollout", "status", "deployments", "--namespace", testbed.SystemNamespace, "--timeout", testbed.Patience.String())
}
