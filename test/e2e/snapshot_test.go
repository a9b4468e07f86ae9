//go:build e2e

package e2e

import (
	"fmt"
	"strconv"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/test/e2e/testbed"
)

// snapshotManifest takes the snapshot's name and the claim's.
const snapshotManifest = `
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshot
metadata: {name: %s}
spec:
  source: {persistentVolumeClaimName: %s}
`

// copyManifest takes the claim's name, its class, its size and its source.
const copyManifest = `
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: %s}
spec:
  storageClassName: %s
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: %s}}
  dataSource: %s
`

func fromSnapshot(name string) string {
	return "{apiGroup: snapshot.storage.k8s.io, kind: VolumeSnapshot, name: " + name + "}"
}

func fromClaim(name string) string { return "{kind: PersistentVolumeClaim, name: " + name + "}" }

// enableSnapshots adds VolumeSnapshots to a cluster that the chart was installed in without them.
func enableSnapshots() {
	GinkgoHelper()
	DeferCleanup(cluster.StartSnapshotController())
	installChart()
	DeferCleanup(func() {
		cluster.Heal()
		cluster.Kubectl("delete", "deployments,statefulsets,pods,volumesnapshots,pvc", "--all", "--namespace", namespace,
			"--timeout", testbed.Patience.String())
		Eventually(cluster.Kubectl).WithArguments("get", "volumesnapshotcontents,codedvolumes", "--namespace", testbed.SystemNamespace,
			"--output", "name").Should(BeEmpty())
	})
}

func takeSnapshot(name, claim string) {
	GinkgoHelper()
	cluster.Apply(namespace, fmt.Sprintf(snapshotManifest, name, claim))
	cluster.Kubectl("wait", "volumesnapshot/"+name, "--namespace", namespace, "--for=jsonpath={.status.readyToUse}=true",
		"--timeout", testbed.Patience.String())
}

func verifyCopy(writer *testbed.Writer, node string) {
	GinkgoHelper()
	writer.Prefer(node)
	writer.AwaitNewPod()
	writer.AwaitProgress()
	writer.Verify()
}

func storedBytes(volume *testbed.Volume, node string) (int, error) {
	return strconv.Atoi(cluster.OnNode(node, fmt.Sprintf("{ du -sB1 %s/%s || true; } | cut -f1", testbed.DataDir, volume.ID)))
}

var _ = Describe("A snapshot", func() {
	BeforeEach(enableSnapshots)

	It("of a busy CodedVolume is repaired with it, is restored, and frees its space", func() {
		volume, writer := busyVolume()
		nodes := volume.Nodes()
		restored := writer.Fork("restored")
		takeSnapshot("before", "data")

		By("deleting every file, and wiping a shard")
		writer.Stop()
		writer.Exec("rm -r /data/run-*; touch /data/later; sync -f /data")
		cluster.StopAgents(nodes[0])
		cluster.OnNode(nodes[0], fmt.Sprintf("rm -r %s/%s", testbed.DataDir, volume.ID))
		cluster.Kubectl("uncordon", nodes[0])
		Expect(volume.AwaitRepair(0).BytesRebuilt).To(BeNumerically(">=", shardBytes))

		By("restoring into a larger claim, from the rebuilt shard and three others")
		cluster.StopAgents(nodes[1:3]...)
		cluster.Apply(namespace, smallClassManifest)
		DeferCleanup(cluster.Kubectl, "delete", "storageclass", "e2e-small")
		cluster.Apply(namespace, fmt.Sprintf(copyManifest, "restored", "e2e-small", "2Gi", fromSnapshot("before")))
		verifyCopy(restored, nodes[3])
		Expect(restored.Exec("ls /data")).NotTo(ContainSubstring("later"))
		Expect(filesystemMiB(restored)).To(BeNumerically(">", 1900))
		cluster.Heal()
		volume.AwaitPhase(v1alpha1.PhaseHealthy)

		By("deleting the snapshot")
		Expect(storedBytes(volume, nodes[0])).To(BeNumerically(">=", shardBytes))
		cluster.Kubectl("delete", "volumesnapshot", "before", "--namespace", namespace)
		Eventually(storedBytes).WithArguments(volume, nodes[0]).Should(BeNumerically("<", shardBytes/4))
	})

	It("of a volume that no pod uses outlives its claim, and clones are made of both kinds of volume", soak, func() {
		volume, writer := lightVolume()
		node := writer.Node

		By("cloning a CodedVolume that is in use")
		clone := writer.Fork("clone")
		cluster.Apply(namespace, fmt.Sprintf(copyManifest, "clone", "codedvolume", "1Gi", fromClaim("data")))
		verifyCopy(clone, node)
		volume.Await(func(g Gomega, status v1alpha1.CodedVolumeStatus) { g.Expect(status.Snapshots).To(BeEmpty()) })
		writer.Delete()

		By("cloning the clone, and taking its snapshot, while it is detached")
		source, second, restored := cluster.ClaimedVolume(namespace, "clone"), clone.Fork("second"), clone.Fork("restored")
		clone.Delete()
		awaitDetached(source)
		cluster.Apply(namespace, fmt.Sprintf(copyManifest, "second", "codedvolume", "1Gi", fromClaim("clone")))
		takeSnapshot("kept", "clone")
		verifyCopy(second, node)

		By("deleting the claim, and restoring its snapshot")
		cluster.Kubectl("delete", "pvc", "clone", "--namespace", namespace)
		source.Await(func(g Gomega, status v1alpha1.CodedVolumeStatus) {
			g.Expect(condition(status, v1alpha1.ConditionReady)).To(ContainSubstring("waits for its snapshots"))
		})
		cluster.Apply(namespace, fmt.Sprintf(copyManifest, "restored", "codedvolume", "1Gi", fromSnapshot("kept")))
		verifyCopy(restored, node)
		cluster.Kubectl("delete", "volumesnapshot", "kept", "--namespace", namespace)
		awaitGone(source.Namespace, source.Name, &v1alpha1.CodedVolume{})
	})
})

// smallClassManifest needs only four nodes.
const smallClassManifest = `
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata: {name: e2e-small}
provisioner: codedvolume.io
parameters: {k: "2", r: "2"}
`
