//go:build e2e

package e2e

import (
	"fmt"
	"slices"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/test/e2e/testbed"
)

const attributesClassesManifest = `
apiVersion: storage.k8s.io/v1
kind: VolumeAttributesClass
metadata: {name: e2e-2-1}
driverName: codedvolume.io
parameters: {k: "2", r: "1"}
---
apiVersion: storage.k8s.io/v1
kind: VolumeAttributesClass
metadata: {name: e2e-8-3}
driverName: codedvolume.io
parameters: {k: "8", r: "3", construction: Long}
---
apiVersion: storage.k8s.io/v1
kind: VolumeAttributesClass
metadata: {name: e2e-4-2}
driverName: codedvolume.io
parameters: {k: "4", r: "2", construction: AccessOptimal}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: data}
spec:
  storageClassName: codedvolume
  volumeAttributesClassName: e2e-2-1
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: 1Gi}}
`

// keeperManifest is a pod that writes to the claim data once, and then keeps it mounted.
const keeperManifest = `
apiVersion: v1
kind: Pod
metadata: {name: keeper}
spec:
  restartPolicy: Never
  terminationGracePeriodSeconds: 1
  containers:
    - name: keeper
      image: codedvolume/tools:dev
      imagePullPolicy: Never
      command: [bash, -ec, "cd /data; head -c 16M /dev/urandom >file; sync file; sha256sum <file >/data/sum; sync; exec sleep infinity"]
      volumeMounts: [{name: data, mountPath: /data}]
  volumes:
    - {name: data, persistentVolumeClaim: {claimName: data}}
`

// expectUndisturbed checks that a pod is the same, and that none of its containers has ended.
func expectUndisturbed(before *corev1.Pod) {
	GinkgoHelper()
	var pod corev1.Pod
	Expect(cluster.Get(before.Namespace, before.Name, &pod)).To(Succeed())
	Expect(pod.UID).To(Equal(before.UID))
	Expect(pod.Status.ContainerStatuses).To(HaveEach(And(HaveField("State.Running", Not(BeNil())), HaveField("RestartCount", BeZero()))))
}

var _ = Describe("A change of code", soak, live, func() {
	It("takes pgbench through a crash, an upgrade and from 2+1 to 4+2 with a node lost halfway, and then repairs at the MSR bound", func() {
		const bank database = "bank"
		cluster.Run("hack/cluster", "postgresql")
		volume := cluster.CreateVolume(namespace, string(bank), "size: 1Gi", "k: 2", "r: 1", "construction: ReedSolomon", "fsType: xfs", "repairDelay: 10s")
		DeferCleanup(kubectl, "delete pod bank --ignore-not-found")
		// pgbench logs a client that an error has aborted, and counts the transactions that fail.
		cluster.Apply(namespace, fmt.Sprintf(databaseManifest, bank, "pgbench -i -s 8; exec pgbench -c 4 -R 100 -T 3600 -P 5"))
		Eventually(bank.transactions).Should(BeNumerically(">", 200))
		var pod corev1.Pod
		Expect(cluster.Get(namespace, string(bank), &pod)).To(Succeed())
		old, engine := volume.Nodes(), attachmentOf(volume)

		By("killing the engine")
		cluster.CrashEngine(engine)
		bank.awaitProgress()

		By("upgrading it")
		awaitEngineImage(volume, upgradeTo(retag()), "")
		volume.AwaitPhase(v1alpha1.PhaseHealthy)
		bank.awaitProgress()

		By("changing the code, with some of the new shards' nodes slowed so that the copy lasts")
		// A write needs five of the six shards, so the copy waits for one of any two. Three are slowed, since one node gets no shard.
		var releases []func()
		for _, node := range testbed.Except(cluster.Workers, append(old, engine.Node)...)[:3] {
			releases = append(releases, cluster.Throttle(node))
			DeferCleanup(releases[len(releases)-1])
		}
		kubectl(`patch codedvolume bank --type merge --patch '{"spec": {"k": 4, "r": 2, "construction": "AccessOptimal"}}'`)
		change := volume.Await(func(g Gomega, status v1alpha1.CodedVolumeStatus) {
			g.Expect(status.Change).To(HaveField("Progress", And(
				HaveField("BytesCopied", BeNumerically(">", 0)), HaveField("BytesLeft", BeNumerically(">", 0)), HaveField("SecondsLeft", Not(BeNil())))))
		}).Change
		Expect(kubectl("coded status bank")).To(MatchRegexp(`4\+2 AccessOptimal: \d+% done`))

		By("losing a node that has a shard of both codes")
		shared := slices.IndexFunc(change.To.Shards, func(s v1alpha1.Shard) bool { return s.Node != engine.Node && slices.Contains(old, s.Node) })
		Expect(shared).To(BeNumerically(">=", 0))
		lost := change.To.Shards[shared].Node
		cluster.Kill(lost)
		Expect(volume.Status().Code).To(Equal("2+1 ReedSolomon"), "the change ended before the node was lost")
		for _, release := range releases {
			release()
		}
		bank.awaitProgress()
		status := volume.AwaitCode("4+2 AccessOptimal")
		Expect(status.VolumeID).To(Equal(volume.ID))
		Expect(status.Attachment.PodUID).To(Equal(engine.PodUID))
		Expect(volume.Nodes()).NotTo(ContainElement(lost))

		By("freeing the old shards, also on the node that returns")
		cluster.Heal()
		current := *volume
		current.ID = status.Log.ID
		for _, node := range cluster.Workers {
			Eventually(volume.Files).WithArguments(node).Should(BeEmpty())
		}
		Eventually(current.Files).WithArguments(lost).Should(BeEmpty())

		By("losing another node")
		nodes := volume.Nodes()
		shard := slices.IndexFunc(nodes, func(node string) bool { return node != engine.Node && node != nodes[shared] })
		cluster.Kill(nodes[shard])
		awaitHealthyWithout(volume, nodes[shard])
		repair := volume.AwaitRepair(shard)
		Expect(repair.Method).To(Equal(v1alpha1.RepairMSR))
		Expect(repair.BytesRebuilt).To(BeNumerically(">=", shardBytes))
		Expect(repair.BytesTransferred).To(BeNumerically("<=", testbed.MSRBound(4, 2)*float64(repair.BytesRebuilt)))

		bank.awaitProgress()
		bank.expectSound()
		cluster.Heal()
		expectUndisturbed(&pod)
		Expect(kubectl("logs bank --container client")).To(And(ContainSubstring(" 0 failed"), Not(MatchRegexp(`aborted|, [1-9]\d* failed`))))
	})

	It("follows a claim's VolumeAttributesClass", func() {
		DeferCleanup(func() {
			kubectl("delete pod/keeper pvc/data --ignore-not-found")
			cluster.Kubectl("delete", "volumeattributesclass", "e2e-2-1", "e2e-8-3", "e2e-4-2", "--ignore-not-found")
		})
		cluster.Apply(namespace, attributesClassesManifest)
		volume := cluster.ClaimedVolume(namespace, "data")
		volume.AwaitCode("2+1 ReedSolomon")
		cluster.Apply(namespace, keeperManifest)
		verify := func() (string, error) {
			return cluster.TryKubectl("exec", "--namespace", namespace, "keeper", "--", "bash", "-ec",
				`[ "$(dd if=/data/file iflag=direct bs=1M status=none | sha256sum)" = "$(cat /data/sum)" ]`)
		}
		Eventually(verify).Should(BeEmpty())
		var pod corev1.Pod
		Expect(cluster.Get(namespace, "keeper", &pod)).To(Succeed())
		setClass := func(name string) {
			kubectl(fmt.Sprintf(`patch pvc data --patch '{"spec": {"volumeAttributesClassName": %q}}'`, name))
		}

		By("asking for more nodes than there are")
		setClass("e2e-8-3")
		Eventually(kubectl).WithArguments("describe pvc data").Should(MatchRegexp(`VolumeModifyFailed.*needs 11 nodes`))
		Expect(volume.Status().Change).To(BeNil())

		By("asking for a code that fits")
		setClass("e2e-4-2")
		volume.AwaitCode("4+2 AccessOptimal")
		Eventually(kubectl).WithArguments("get pvc data --output 'jsonpath={.status.currentVolumeAttributesClassName}'").Should(Equal("e2e-4-2"))
		Expect(verify()).To(BeEmpty())
		expectUndisturbed(&pod)
	})
})
