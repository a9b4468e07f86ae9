//go:build e2e

package e2e

import (
	"fmt"
	"slices"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/test/e2e/testbed"
)

func condition(status v1alpha1.CodedVolumeStatus, kind string) string {
	if found := meta.FindStatusCondition(status.Conditions, kind); found != nil {
		return found.Reason + ": " + found.Message
	}
	return ""
}

// awaitHealthyWithout waits until the volume is whole and none of its shards is on these nodes.
func awaitHealthyWithout(volume *testbed.Volume, nodes ...string) v1alpha1.CodedVolumeStatus {
	GinkgoHelper()
	return volume.Await(func(g Gomega, status v1alpha1.CodedVolumeStatus) {
		g.Expect(status.Phase).To(Equal(v1alpha1.PhaseHealthy))
		g.Expect(status.Shards).NotTo(ContainElement(HaveField("Node", BeElementOf(nodes))))
	})
}

var _ = Describe("An outage", outage, func() {
	It("of r nodes at once is repaired", soak, func() {
		volume, writer := lightVolume("k: 3", "r: 2", "repairDelay: 10s")
		lost := volume.Nodes()[:2]
		cluster.Kill(lost...)
		status := awaitHealthyWithout(volume, lost...)
		writer.AwaitProgress()

		By("verifying with both new shards and one old one")
		writer.Stop()
		cluster.StopAgents(status.Shards[2].Node, status.Shards[3].Node)
		writer.Verify()
	})

	It("of r+1 nodes says what is missing, changes nothing, and ends when one returns", soak, func() {
		volume, writer := lightVolume("k: 3", "r: 2", "repairDelay: 5s")
		nodes := volume.Nodes()
		lost := nodes[:3]

		cluster.Kill(lost...)
		volume.Await(func(g Gomega, status v1alpha1.CodedVolumeStatus) {
			g.Expect(status.Phase).To(Equal(v1alpha1.PhaseUnavailable))
			for _, node := range lost {
				g.Expect(condition(status, v1alpha1.ConditionReady)).To(ContainSubstring(node + " is Offline"))
			}
		})
		files := writer.SyncedFiles()
		Consistently(volume.Nodes, 10*time.Second).Should(Equal(nodes))
		Expect(writer.SyncedFiles()).To(Equal(files), "a write was acknowledged by two shards")

		By("starting " + lost[0])
		cluster.Start(lost[0])
		awaitHealthyWithout(volume, lost[1:]...)
		writer.AwaitProgress()
		writer.Verify()
	})

	It("keeps a new pod waiting until its volume can be read", soak, func() {
		volume, writer := lightVolume()
		writer.Delete()
		awaitDetached(volume)
		cluster.StopAgents(volume.Nodes()[:3]...)
		volume.AwaitPhase(v1alpha1.PhaseUnavailable)

		writer.Prefer(writer.Node)
		Eventually(cluster.Kubectl).WithArguments("events", "--namespace", namespace, "--for", "pod/"+writer.Pod()).
			Should(MatchRegexp("FailedAttachVolume.*reading needs 4 shards"))
		var pod corev1.Pod
		Expect(cluster.Get(namespace, writer.Pod(), &pod)).To(Succeed())
		Expect(pod.Status.Phase).To(Equal(corev1.PodPending))

		cluster.Heal()
		writer.AwaitNewPod()
		writer.AwaitProgress()
		writer.Verify()
	})

	It("with no spare node says so, and is repaired when one joins", soak, func() {
		volume, writer := lightVolume("repairDelay: 5s")
		nodes := volume.Nodes()
		spare := testbed.Except(cluster.Workers, nodes...)[0]
		cluster.Kill(spare)
		Eventually(func() bool {
			return meta.IsStatusConditionTrue(cluster.StorageNode(spare).Status.Conditions, v1alpha1.ConditionReady)
		}).Should(BeFalse())

		cluster.Kill(nodes[0])
		volume.Await(func(g Gomega, status v1alpha1.CodedVolumeStatus) {
			g.Expect(status.Phase).To(Equal(v1alpha1.PhaseDegraded))
			g.Expect(condition(status, v1alpha1.ConditionRedundant)).To(HavePrefix("NoSpareNode"))
		})
		writer.AwaitProgress()

		cluster.Start(spare)
		Expect(volume.AwaitRepair(0).Node).To(Equal(spare))
		verifyThrough(volume, writer, spare)
	})

	It("of every node ends unaided", soak, func() {
		volume, writer := lightVolume()
		witness := writer.Witness()
		nodes := append([]string{testbed.ControlPlane}, cluster.Workers...)

		cluster.Kill(nodes...)
		slices.Reverse(nodes)
		cluster.Start(nodes...)
		writer.AwaitNewPod()
		cluster.AwaitNodes(cluster.Workers...)
		witness()
		writer.AwaitProgress()
		volume.AwaitPhase(v1alpha1.PhaseHealthy)
		writer.Verify()
	})

	It("of a node with ten volumes moves only what it missed", soak, func() {
		const count, fill = 10, 16 * testbed.MiB
		node := cluster.Workers[0]
		others := testbed.Except(cluster.Workers, node)
		By("filling volumes that have a shard on every node")
		var volumes []*testbed.Volume
		var writers []*testbed.Writer
		for i := range count {
			volumes = append(volumes, cluster.CreateVolume(namespace, fmt.Sprint("data-", i), "size: 256Mi", "k: 5"))
			writers = append(writers, volumes[i].DeployWriter(others[i%len(others)], fill))
		}
		for i, writer := range writers {
			writer.AwaitNewPod()
			Expect(writer.Node).NotTo(Equal(node))
			if i < count-2 {
				writer.Stop()
			}
		}

		By("rebooting " + node)
		cluster.Kill(node)
		for _, volume := range volumes {
			volume.AwaitPhase(v1alpha1.PhaseDegraded)
		}
		writers[count-1].AwaitProgress()
		cluster.Start(node)
		for _, volume := range volumes {
			volume.AwaitPhase(v1alpha1.PhaseHealthy)
		}
		// Its counters began at the boot. Rebuilding the shards would take three times their size.
		Expect(cluster.TrafficSinceBoot(node).Received).To(BeNumerically("<", count*fill/5/2))
		for _, writer := range writers {
			writer.Verify()
		}
	})

	It("does not hold up a volume's deletion, and its leftovers go when the node returns", func() {
		volume := cluster.CreateVolume(namespace, "data", "size: 1Gi")
		dead := volume.Nodes()[0]
		Expect(volume.Files(dead)).NotTo(BeEmpty())

		cluster.Kill(dead)
		cluster.Kubectl("delete", "codedvolume", volume.Name, "--namespace", namespace, "--timeout", testbed.Patience.String())
		Expect(cluster.StorageNode(dead).Status.Tombstones).To(ContainElement(volume.ID))

		cluster.Heal()
		Eventually(volume.Files).WithArguments(dead).Should(BeEmpty())
	})
})
