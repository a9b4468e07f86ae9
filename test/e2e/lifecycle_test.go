//go:build e2e

package e2e

import (
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/test/e2e/testbed"
)

func awaitGone(namespace, name string, kind client.Object) {
	GinkgoHelper()
	Eventually(cluster.Get).WithArguments(namespace, name, kind).Should(MatchError(apierrors.IsNotFound, "IsNotFound"))
}

// awaitReleased waits until nothing is left of an attachment: no engine, no mount and no loop device.
func awaitReleased(attachment *v1alpha1.Attachment) {
	GinkgoHelper()
	awaitGone(testbed.SystemNamespace, attachment.Pod, &corev1.Pod{})
	Eventually(cluster.OnNode).WithArguments(attachment.Node, "cat /proc/mounts").ShouldNot(ContainSubstring("/dev/loop"))
	Eventually(loopDevices).ShouldNot(ContainSubstring(string(attachment.PodUID)))
}

func awaitDetached(volume *testbed.Volume) {
	GinkgoHelper()
	volume.Await(func(g Gomega, status v1alpha1.CodedVolumeStatus) { g.Expect(status.Attachment).To(BeNil()) })
}

// loopDevices lists the backing files of all nodes' loop devices. An engine's is named after its pod's UID.
func loopDevices() string {
	return cluster.OnNode(testbed.ControlPlane, "cat /sys/block/loop*/loop/backing_file 2>/dev/null || true")
}

// attachmentOf returns the attachment of a volume that is in use.
func attachmentOf(volume *testbed.Volume) *v1alpha1.Attachment {
	GinkgoHelper()
	attachment := volume.Status().Attachment
	Expect(attachment).NotTo(BeNil())
	Expect(loopDevices()).To(ContainSubstring(string(attachment.PodUID)))
	return attachment
}

var _ = Describe("A volume", func() {
	It("follows its consumer to another node", func() {
		volume, writer := busyVolume()
		old := attachmentOf(volume)
		target := testbed.Except(cluster.Workers, volume.Nodes()...)[0]

		By("moving the pod to " + target + ", which has no shard")
		writer.Stop()
		writer.Prefer(target)
		writer.AwaitNewPod()
		Expect(writer.Node).To(Equal(target))
		Expect(attachmentOf(volume)).To(And(HaveField("Node", target), HaveField("Epoch", BeNumerically(">", old.Epoch))))
		awaitReleased(old)

		writer.AwaitProgress()
		writer.Verify()
	})

	It("waits for its consumer when deleted, and then leaves nothing behind", func() {
		volume, writer := busyVolume()
		nodes, attachment := volume.Nodes(), attachmentOf(volume)
		var claim corev1.PersistentVolumeClaim
		Expect(cluster.Get(namespace, volume.Name, &claim)).To(Succeed())

		By("deleting the volume while it is in use")
		cluster.Kubectl("delete", "codedvolume", volume.Name, "--namespace", namespace, "--wait=false")
		for _, node := range nodes {
			Consistently(volume.Files, time.Second).WithArguments(node).ShouldNot(BeEmpty())
		}
		writer.AwaitProgress()
		writer.Verify()

		By("deleting the consumer")
		writer.Delete()
		awaitGone(namespace, volume.Name, &v1alpha1.CodedVolume{})
		awaitGone(namespace, volume.Name, &corev1.PersistentVolumeClaim{})
		awaitGone("", claim.Spec.VolumeName, &corev1.PersistentVolume{})
		awaitReleased(attachment)
		for _, node := range nodes {
			Eventually(volume.Files).WithArguments(node).Should(BeEmpty())
			Eventually(cluster.StorageNode).WithArguments(node).Should(HaveField("Status.Tombstones", BeEmpty()))
		}
	})
})
