//go:build e2e

package e2e

import (
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// cutOff drops all of a node's traffic, until the function that it returns is called or the spec ends.
func cutOff(node string) (reconnect func()) {
	cluster.OnNode(node, `nft 'table inet cut {
		chain arriving { type filter hook prerouting priority raw; iifname eth0 drop; }
		chain leaving { type filter hook postrouting priority raw; oifname eth0 drop; }
	}'`)
	reconnect = func() { cluster.OnNode(node, "nft 'add table inet cut; delete table inet cut'") }
	DeferCleanup(reconnect)
	return reconnect
}

// expectNoHungProcess waits for a moment at which nothing on the node is blocked in the kernel.
func expectNoHungProcess(node string) {
	GinkgoHelper()
	Eventually(cluster.OnNode).WithArguments(node, "ps -eLo stat=,comm=").ShouldNot(MatchRegexp(`(?m)^D`))
}

var _ = Describe("The consumer", outage, func() {
	It("is restarted on a clean mount when its engine's holder is killed", soak, func() {
		volume, writer := lightVolume()
		old, witness := attachmentOf(volume), writer.Witness()

		By("killing the holder")
		cluster.SignalContainer(old, "holder", "KILL")
		writer.AwaitNewPod()
		witness()
		writer.AwaitProgress()
		writer.Verify()
		Expect(attachmentOf(volume).PodUID).NotTo(Equal(old.PodUID))

		writer.Delete()
		awaitReleased(old)
		expectNoHungProcess(old.Node)
	})

	It("runs elsewhere within two minutes when its node dies", soak, func() {
		volume, writer := lightVolume()
		old, witness := attachmentOf(volume), writer.Witness()

		By("killing " + old.Node)
		killed := time.Now()
		cluster.Kill(old.Node)
		writer.AwaitNewPod()
		AddReportEntry("failover", time.Since(killed))
		Expect(time.Since(killed)).To(BeNumerically("<", 2*time.Minute))
		Expect(writer.Node).NotTo(Equal(old.Node))
		writer.AwaitProgress()

		By("starting the node again")
		cluster.Heal()
		witness()
		writer.Verify()
		awaitReleased(old)
		volume.AwaitPhase(v1alpha1.PhaseHealthy)
	})

	It("has no later write acknowledged when its node is cut off, replaced, and comes back", soak, func() {
		volume, writer := lightVolume()
		old, witness := attachmentOf(volume), writer.Witness()

		By("cutting off " + old.Node)
		reconnect := cutOff(old.Node)
		writer.AwaitNewPod()
		Expect(writer.Node).NotTo(Equal(old.Node))
		writer.AwaitProgress()
		files := witness()

		By("letting it back")
		reconnect()
		awaitReleased(old)
		expectNoHungProcess(old.Node)
		Expect(witness()).To(Equal(files), "the old pod synced a file after it was replaced")
		volume.AwaitPhase(v1alpha1.PhaseHealthy)
		writer.AwaitProgress()
		writer.Verify()
	})
})
