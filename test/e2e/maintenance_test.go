//go:build e2e

package e2e

import (
	"regexp"
	"slices"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/test/e2e/testbed"
)

const clusterValues = "test/e2e/testdata/values.yaml"

func installChart(values ...string) {
	cluster.Helm(append([]string{"upgrade", "--install", "codedvolume", "charts/codedvolume", "--reset-values", "--wait", "--values", clusterValues}, values...)...)
}

func drain(node, timeout string) error {
	_, err := cluster.TryKubectl("drain", node, "--ignore-daemonsets", "--delete-emptydir-data", "--timeout", timeout)
	return err
}

// awaitAgentImage waits until every agent runs the image, and fails if two are ever away at once.
func awaitAgentImage(image string) {
	GinkgoHelper()
	Eventually(func() []string {
		pods, err := cluster.Pods("agent")
		Expect(err).NotTo(HaveOccurred())
		var images []string
		for _, pod := range pods {
			if pod.DeletionTimestamp == nil && slices.ContainsFunc(pod.Status.ContainerStatuses, func(s corev1.ContainerStatus) bool { return s.Ready }) {
				images = append(images, pod.Spec.Containers[0].Image)
			}
		}
		Expect(len(images)).To(BeNumerically(">=", len(cluster.Workers)-1), "two agents are away")
		return images
	}).WithTimeout(2 * testbed.Patience).Should(Equal(slices.Repeat([]string{image}, len(cluster.Workers))))
}

var _ = Describe("Maintenance", func() {
	It("retires a node by plain copy, at full redundancy", soak, func() {
		volume, writer := busyVolume()
		node := volume.Nodes()[1]
		evict := func(value string) {
			cluster.Kubectl("patch", "storagenode", node, "--type", "merge", "--patch", `{"spec": {"evict": `+value+`}}`)
		}
		evict("true")
		DeferCleanup(evict, "false")

		By("keeping the old copy until the new one is whole")
		Eventually(func() []string {
			files := volume.Files(node)
			if len(files) == 0 {
				Expect(volume.Status().Shards[1]).To(And(HaveField("State", v1alpha1.ShardReady), Not(HaveField("Node", node))))
			}
			return files
		}).Should(BeEmpty())
		repair := volume.AwaitRepair(1)
		Expect(repair.Method).To(Equal(v1alpha1.RepairCopy))
		Expect(repair.BytesRebuilt).To(BeNumerically(">=", shardBytes))
		Expect(repair.BytesTransferred).To(BeNumerically("<", 1.2*float64(repair.BytesRebuilt)))

		By("writing to every shard throughout")
		log := cluster.Kubectl("logs", "--namespace", "codedvolume-system", attachmentOf(volume).Pod)
		writeSets := regexp.MustCompile(`the write set has changed.*(\[.*\])`).FindAllStringSubmatch(log, -1)
		Expect(len(writeSets)).To(BeNumerically(">=", 2), log)
		Expect(writeSets).To(HaveEach(ContainElement("[0 1 2 3 4 5]")), log)
		verifyThrough(volume, writer, repair.Node)
	})

	It("drains every node in turn, one at a time, with no full rebuild", soak, func() {
		volume, writer := busyVolume()
		nodes := volume.Nodes()

		By("holding up a second drain")
		Expect(drain(nodes[0], "4m")).To(Succeed())
		volume.AwaitPhase(v1alpha1.PhaseDegraded)
		Expect(drain(nodes[1], "10s")).To(MatchError(ContainSubstring("disruption budget")))
		Eventually(cluster.Kubectl).WithArguments("events", "--all-namespaces", "--for", "node/"+nodes[1]).
			Should(MatchRegexp("DrainBlocked.*" + namespace))
		cluster.Kubectl("uncordon", nodes[0], nodes[1])

		for _, node := range testbed.Except(cluster.Workers, nodes[0]) {
			By("draining " + node)
			writer.AwaitProgress()
			Expect(drain(node, "4m")).To(Succeed())
			if node == writer.Node {
				writer.AwaitNewPod()
			}
			writer.AwaitProgress()
			cluster.Kubectl("uncordon", node)
			if repair := volume.Status().LastRepair; repair != nil {
				Expect(repair.BytesRebuilt).To(BeNumerically("<", shardBytes/2))
			}
		}
		volume.AwaitPhase(v1alpha1.PhaseHealthy)
		Expect(volume.Nodes()).To(Equal(nodes))
		writer.Verify()
	})
})
