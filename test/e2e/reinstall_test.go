//go:build e2e

package e2e

import (
	"fmt"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/test/e2e/testbed"
)

// adoptionManifest takes the ID of the shards' volume.
const adoptionManifest = `
apiVersion: codedvolume.io/v1alpha1
kind: CodedVolume
metadata:
  name: data
  annotations: {codedvolume.io/adopt: %q}
spec:
  size: 1Gi
`

func awaitNoManager() {
	GinkgoHelper()
	Eventually(cluster.Pods).WithArguments("manager").Should(BeEmpty())
}

var _ = Describe("Installing again", soak, func() {
	It("loses nothing to helm uninstall or kubectl delete -k, and adopts shards that the API has forgotten", func() {
		volume, writer := lightVolume()
		nodes := volume.Nodes()
		reinstall := func() { installChart("--take-ownership", "--force-conflicts") }
		DeferCleanup(reinstall)

		By("taking a snapshot that no VolumeSnapshot stands for")
		snapshotID := strings.Repeat("5a", 16)
		takenSnapshot := ConsistOf(And(HaveField("ID", snapshotID), HaveField("CreationTime", Not(BeNil()))))
		kubectl(fmt.Sprintf(`patch cv data --subresource status --type merge --patch '{"status": {"snapshots": [{"id": %q}]}}'`, snapshotID))
		Eventually(volume.Status).Should(HaveField("Snapshots", takenSnapshot))

		By("helm uninstall")
		cluster.Helm("uninstall", "codedvolume", "--wait")
		awaitNoManager()
		writer.AwaitProgress()

		By("kubectl apply -k, which must be able to detach the volume")
		cluster.Kubectl("apply", "--kustomize", "config/default")
		writer.Verify()
		writer.Delete()
		awaitDetached(volume)

		By("kubectl delete -k, and losing the CodedVolume")
		cluster.Kubectl("delete", "--kustomize", "config/operator")
		awaitNoManager()
		cluster.Kubectl("delete", "codedvolume", volume.Name, "--namespace", namespace, "--wait=false")
		fromManual("install.md", "finalizers")

		By("helm install, and adopting the orphans")
		reinstall()
		for _, node := range nodes {
			Eventually(cluster.StorageNode).WithArguments(node).Should(
				HaveField("Status.Orphans", ContainElement(HaveField("VolumeID", volume.ID))))
		}
		Expect(fromManual("operate.md", "status.orphans")).To(MatchRegexp(`6 %s %s/data 4\+2.* 1Gi`, volume.ID, namespace))
		cluster.Apply(namespace, fmt.Sprintf(adoptionManifest, volume.ID))
		Expect(volume.AwaitPhase(v1alpha1.PhaseHealthy).VolumeID).To(Equal(volume.ID))
		Eventually(volume.Status).Should(HaveField("Snapshots", takenSnapshot))
		fromManual("snapshots.md", "/status/snapshots/0/deleted")
		Eventually(volume.Status).Should(HaveField("Snapshots", BeEmpty()))
		writer.Prefer(testbed.Except(cluster.Workers, nodes...)[0])
		writer.AwaitNewPod()
		writer.AwaitProgress()
		writer.Verify()
		fromManual("operate.md", "codedvolume.io/adopt-")
		Expect(kubectl("get cv data --output jsonpath={.metadata.annotations}")).NotTo(ContainSubstring(`"codedvolume.io/adopt":`))
	})
})
