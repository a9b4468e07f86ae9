//go:build e2e

package e2e

import (
	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/test/e2e/testbed"
)

// shardBytes is the least that a shard of a busy 4+2 volume holds.
const shardBytes = fillBytes / 4

// expectMSR checks the report of a whole 4+2 shard's repair against what its node received.
func expectMSR(repair v1alpha1.Repair, received int64) {
	GinkgoHelper()
	Expect(repair.Method).To(Equal(v1alpha1.RepairMSR))
	Expect(repair.BytesRebuilt).To(BeNumerically(">=", shardBytes))
	Expect(repair.BytesTransferred).To(BeNumerically("<=", testbed.MSRBound(4, 2)*float64(repair.BytesRebuilt)))
	// The interface also carries headers, new writes and the kubelet's talk. Decoding would take 4 shards.
	Expect(received).To(BeNumerically(">=", repair.BytesTransferred))
	Expect(received).To(BeNumerically("<", 3*repair.BytesRebuilt))
}

var _ = Describe("Repair", func() {
	It("brings back a deleted agent pod, and rebuilds nothing that it still has", func() {
		volume, writer := busyVolume()
		nodes := volume.Nodes()
		node := nodes[1]
		pod, disk := systemPod(testbed.AgentPod(node)), cluster.StorageNode(node).Status.DiskID
		traffic := cluster.CountTraffic(node)

		By("deleting the agent on " + node)
		cluster.DeleteAgents(node)
		cluster.AwaitNodes(node)
		writer.AwaitProgress()
		volume.AwaitPhase(v1alpha1.PhaseHealthy)
		Expect(systemPod(pod.Name).UID).NotTo(Equal(pod.UID))
		Expect(cluster.StorageNode(node).Status.DiskID).To(Equal(disk))
		Expect(volume.Nodes()).To(Equal(nodes))

		verifyThrough(volume, writer, node)
		// Rebuilding the shard would take 2.5 times its size.
		Expect(traffic().Received).To(BeNumerically("<", shardBytes/2))
	})

	It("rebuilds a wiped disk in place, without waiting for repairDelay", func() {
		volume, writer := busyVolume("repairDelay: 1h")
		nodes := volume.Nodes()
		node := nodes[0]
		disk := cluster.StorageNode(node).Status.DiskID

		By("wiping the disk of " + node)
		cluster.StopAgents(node)
		cluster.OnNode(node, "find "+testbed.DataDir+" -mindepth 1 -delete")
		traffic := cluster.CountTraffic(node)
		cluster.Kubectl("uncordon", node)

		repair := volume.AwaitRepair(0)
		expectMSR(repair, traffic().Received)
		Expect(volume.Nodes()).To(Equal(nodes))
		Eventually(func() string { return cluster.StorageNode(node).Status.DiskID }).ShouldNot(Equal(disk))
		verifyThrough(volume, writer, node)
	})

	DescribeTable("rebuilds the shard of a lost node on the spare one", func(shard int) {
		volume, writer := busyVolume("repairDelay: 10s")
		nodes := volume.Nodes()
		lost, spare := nodes[shard], testbed.Except(cluster.Workers, nodes...)[0]
		traffic := cluster.CountTraffic(spare)

		By("killing " + lost)
		cluster.Kill(lost)
		repair := volume.AwaitRepair(shard)
		expectMSR(repair, traffic().Received)
		Expect(repair.Node).To(Equal(spare))
		verifyThrough(volume, writer, spare)

		By("freeing the old copy when its node returns")
		cluster.Heal()
		Eventually(volume.Files).WithArguments(lost).Should(BeEmpty())
	},
		Entry("a data shard", 2),
		Entry("a parity shard", 4),
	)
})
