//go:build e2e

package e2e

import (
	"encoding/json"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"github.com/onsi/gomega/gbytes"
	"github.com/onsi/gomega/gexec"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/test/e2e/testbed"
)

// beginSlowRepair takes shard 0 away, and returns when a spare node is rebuilding it over a slow link.
// Release mends the links of all spare nodes but those that it is given.
func beginSlowRepair(volume *testbed.Volume) (replacement string, release func(except ...string)) {
	GinkgoHelper()
	nodes := volume.Nodes()
	spares := testbed.Except(cluster.Workers, nodes...)
	releases := map[string]func(){}
	for _, spare := range spares {
		releases[spare] = cluster.Throttle(spare)
	}
	release = func(except ...string) {
		for _, spare := range testbed.Except(spares, except...) {
			releases[spare]()
		}
	}
	DeferCleanup(func() {
		cluster.Start(spares...)
		release()
	})

	By("taking shard 0 away")
	cluster.StopAgents(nodes[0])
	return volume.Await(func(g Gomega, status v1alpha1.CodedVolumeStatus) {
		g.Expect(status.Shards[0]).To(And(HaveField("Node", BeElementOf(spares)), HaveField("State", v1alpha1.ShardRebuilding)))
	}).Shards[0].Node, release
}

type listedRepair struct {
	State, Node                    string
	BytesRebuilt, BytesTransferred int64
}

func listRepairs() []listedRepair {
	GinkgoHelper()
	var report struct{ Repairs []listedRepair }
	Expect(json.Unmarshal([]byte(kubectl("coded repairs -o json")), &report)).To(Succeed())
	return report.Repairs
}

var _ = Describe("A repair under way", soak, outage, func() {
	It("finishes by decoding when a helper dies", func() {
		volume, writer := busyVolume("repairDelay: 2s")
		replacement, release := beginSlowRepair(volume)
		nodes := volume.Nodes()

		By("killing " + nodes[1])
		cluster.Kill(nodes[1])
		release()
		volume.Await(func(g Gomega, status v1alpha1.CodedVolumeStatus) {
			g.Expect(status.Shards[0].State).To(Equal(v1alpha1.ShardReady))
			g.Expect(status.LastRepair).To(And(Not(BeNil()), HaveField("Node", replacement), HaveField("Method", v1alpha1.RepairDecode)))
		})

		By("verifying with k shards, the new one among them")
		writer.AwaitProgress()
		writer.Stop()
		cluster.StopAgents(nodes[2])
		writer.Verify()
	})

	It("finishes on another node when the replacement dies, as the plugin shows", func(ctx SpecContext) {
		volume, writer := busyVolume("k: 3", "r: 2", "repairDelay: 2s")
		lost := volume.Nodes()[0]
		watch := cluster.Background(ctx, "kubectl coded repairs --watch --namespace "+namespace)
		Eventually(watch).Should(gbytes.Say("There are no repairs"))
		replacement, release := beginSlowRepair(volume)

		By("watching the bar, the time left and the traffic saved")
		Eventually(watch).Should(gbytes.Say(`data +0 +%s +MSR +\[=* +\] +[1-9]\d?%% +\S+ +\d\w*s +\S+ +\S+ \(\d+%%\)`, replacement))
		Expect(listRepairs()).To(ConsistOf(And(HaveField("State", "Running"), HaveField("Node", replacement))))

		By("killing " + replacement)
		cluster.Kill(replacement)
		release(replacement)
		status := awaitHealthyWithout(volume, lost, replacement)
		repair := volume.AwaitRepair(0)
		Eventually(watch).Should(gbytes.Say(`data +0 +%s +%s +done `, repair.Node, repair.Method))
		Eventually(watch.Interrupt()).Should(gexec.Exit(0))
		Expect(listRepairs()).To(ConsistOf(listedRepair{"Done", repair.Node, repair.BytesRebuilt, repair.BytesTransferred}))
		verifyThrough(volume, writer, status.Shards[0].Node)
	})

	It("runs once, and I/O goes on, when the manager, the CSI pods and the API server stop", func() {
		volume, writer := busyVolume("repairDelay: 2s")
		witness := writer.Witness()
		replacement, release := beginSlowRepair(volume)
		disturbed := time.Now()

		By("deleting the manager and the CSI pods")
		cluster.Kubectl("delete", "pods", "--namespace", testbed.SystemNamespace,
			"--selector", "app.kubernetes.io/component in (manager, csi-controller, csi-node)")
		awaitOperator()
		writer.AwaitProgress()

		By("killing the API server's node")
		cluster.Kill(testbed.ControlPlane)
		Eventually(witness).Should(BeNumerically(">", witness()+20))

		cluster.Start(testbed.ControlPlane)
		release()
		repair := volume.AwaitRepair(0)
		Expect(repair).To(And(HaveField("Node", replacement), HaveField("Method", v1alpha1.RepairMSR)))
		Expect(repair.StartTime.Time).To(BeTemporally("<", disturbed))
		Expect(repair.CompletionTime.Time).To(BeTemporally(">", disturbed))
		Expect(repair.BytesRebuilt).To(And(BeNumerically(">=", shardBytes), BeNumerically("<", 3*shardBytes/2)))
		verifyThrough(volume, writer, replacement)
	})
})
