//go:build e2e

package e2e

import (
	"fmt"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/codedvolume/codedvolume/test/e2e/testbed"
)

// sanityScript mounts under the kubelet's directory, since the node plugin sees no other.
// The volumes are XFS, because one is grown while it is mounted.
const sanityScript = `
cd /var/lib/kubelet
mkdir -p sanity
echo '{k: "2", r: "1", construction: ReedSolomon, fsType: xfs}' >sanity/parameters.yaml
csi-sanity --ginkgo.no-color --ginkgo.silence-skips --ginkgo.fail-on-empty \
	--csi.endpoint "unix://$PWD/plugins/codedvolume.io/csi.sock" \
	--csi.controllerendpoint unix:///run/sanity-controller.sock \
	--csi.mountdir "$PWD/sanity/mount" --csi.stagingdir "$PWD/sanity/staging" \
	--csi.testvolumeparameters sanity/parameters.yaml \
	--csi.testvolumesize $((320 << 20)) --csi.testvolumeexpandsize $((384 << 20))
`

var _ = Describe("The CSI driver", soak, func() {
	It("passes csi-sanity", func() {
		awaitOperator()
		Eventually(cluster.Pods).WithArguments("csi-controller").Should(HaveLen(1))
		pods, err := cluster.Pods("csi-controller")
		Expect(err).NotTo(HaveOccurred())
		node := pods[0].Spec.NodeName
		cluster.Docker("cp", "--follow-link", cluster.Tool("csi-sanity"), node+":/usr/local/bin/csi-sanity")
		// The socket's own path is longer than an address may be.
		cluster.OnNode(node, fmt.Sprintf(
			"ln -sf /var/lib/kubelet/pods/%s/volumes/kubernetes.io~empty-dir/socket/csi.sock /run/sanity-controller.sock", pods[0].UID))

		report := cluster.OnNode(node, "{"+sanityScript+"} | tee /dev/stderr")
		GinkgoWriter.Println(report)
		// csi-sanity skips what the driver does not claim, so a lost capability shows only in the count.
		Expect(report).To(ContainSubstring("SUCCESS! -- 75 Passed | 0 Failed"))
		Eventually(cluster.Kubectl).WithArguments("get", "codedvolumes", "--namespace", testbed.SystemNamespace, "--output", "name").Should(BeEmpty())
	})
})
