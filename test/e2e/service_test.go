//go:build e2e

package e2e

import (
	"fmt"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/test/compat/release"
	"github.com/codedvolume/codedvolume/test/e2e/testbed"
)

// cutEngine drops all traffic of an engine's pod, until the function that it returns is called or the spec ends.
func cutEngine(engine *v1alpha1.Attachment) (reconnect func()) {
	cluster.OnNode(engine.Node, fmt.Sprintf(`nft 'table ip engine {
		chain arriving { type filter hook prerouting priority raw; ip saddr %[1]s drop; ip daddr %[1]s drop; }
	}'`, systemPod(engine.Pod).Status.PodIP))
	reconnect = func() { cluster.OnNode(engine.Node, "nft 'add table ip engine; delete table ip engine'") }
	DeferCleanup(reconnect)
	return reconnect
}

// loopOf names an engine's device, such as loop3.
func loopOf(engine *v1alpha1.Attachment) string {
	return cluster.OnNode(engine.Node, fmt.Sprintf("grep -ls %s /sys/block/loop*/loop/backing_file | cut -d/ -f4", engine.PodUID))
}

func stagingOf(engine *v1alpha1.Attachment) string {
	return cluster.OnNode(engine.Node, "findmnt -nfo target /dev/"+loopOf(engine))
}

func inEngine(engine *v1alpha1.Attachment, script string) string {
	return cluster.Kubectl("exec", "--namespace", testbed.SystemNamespace, engine.Pod, "--", "sh", "-ec", script)
}

// awaitReadyReason returns the Ready condition's message, once it has the reason.
func awaitReadyReason(volume *testbed.Volume, reason string) string {
	GinkgoHelper()
	status := volume.Await(func(g Gomega, status v1alpha1.CodedVolumeStatus) {
		g.Expect(meta.FindStatusCondition(status.Conditions, v1alpha1.ConditionReady)).To(HaveField("Reason", reason))
	})
	return meta.FindStatusCondition(status.Conditions, v1alpha1.ConditionReady).Message
}

func awaitEvents(reasons ...string) {
	GinkgoHelper()
	Eventually(func() []string {
		return strings.Fields(kubectl("get events --output 'jsonpath={.items[*].reason}'"))
	}).Should(ContainElements(reasons))
}

// expectRecovery breaks the way to a volume, and demands that a new pod on a new engine has every synced file.
func expectRecovery(volume *testbed.Volume, writer *testbed.Writer, reason string, fail func(*v1alpha1.Attachment)) {
	GinkgoHelper()
	old, witness := attachmentOf(volume), writer.Witness()
	fail(old)
	By("waiting for " + reason)
	awaitEvents(reason)
	By("waiting for a new pod")
	writer.AwaitNewPod()
	witness()
	writer.AwaitProgress()
	writer.Verify()
	awaitReadyReason(volume, "Serving")
	awaitEvents("ReplacingEngine", "VolumeFailed")
	Expect(attachmentOf(volume).PodUID).NotTo(Equal(old.PodUID))
	Expect(volume.Status().Recovery).To(And(HaveField("Attempts", BeEquivalentTo(1)), HaveField("CheckFilesystem", false)))
	Eventually(loopDevices).ShouldNot(ContainSubstring(string(old.PodUID)))
}

var _ = Describe("An engine that does not serve", soak, func() {
	It("is waited for through a short cut, and replaced after a long one", func() {
		volume, writer := lightVolume()
		engine := attachmentOf(volume)

		By("cutting its pod off for a moment")
		reconnect := cutEngine(engine)
		awaitReadyReason(volume, "EngineCutOff")
		reconnect()
		awaitReadyReason(volume, "Serving")
		writer.AwaitProgress()
		Expect(attachmentOf(volume).PodUID).To(Equal(engine.PodUID))
		volume.AwaitPhase(v1alpha1.PhaseHealthy)

		By("cutting it off for good")
		expectRecovery(volume, writer, "EngineCutOff", func(engine *v1alpha1.Attachment) {
			cutEngine(engine)
			Eventually(awaitReadyReason).WithArguments(volume, "EngineCutOff").Should(ContainSubstring("it says: "))
		})
	})

	It("is replaced when it is paused", func() {
		volume, writer := lightVolume()
		expectRecovery(volume, writer, "EngineHung", func(engine *v1alpha1.Attachment) { cluster.SignalContainer(engine, "engine", "STOP") })
		expectNoHungProcess(writer.Node)
	})

	It("is replaced when its container is frozen", func() {
		volume, writer := lightVolume()
		expectRecovery(volume, writer, "EngineHung", func(engine *v1alpha1.Attachment) {
			cluster.OnNode(engine.Node, "ctr -n k8s.io task pause "+cluster.ContainerID(engine, "engine"))
		})
		expectNoHungProcess(writer.Node)
	})

	It("is replaced when it is cut off, although an earlier release started it", Label("upgrade"), func(ctx SpecContext) {
		releases, err := release.All(ctx)
		Expect(err).NotTo(HaveOccurred())
		latest := string(releases[len(releases)-1])
		DeferCleanup(installChart)
		cluster.Run("hack/cluster", "release", latest)
		cluster.AwaitNodes(cluster.Workers...)
		volume, writer := lightVolume()
		installChart()
		awaitAgentImage(treeImage)
		volume.AwaitPhase(v1alpha1.PhaseHealthy)
		awaitReadyReason(volume, "Serving")
		Expect(imageOf(attachmentOf(volume))).To(Equal("codedvolume/release:" + latest))
		expectRecovery(volume, writer, "EngineCutOff", func(engine *v1alpha1.Attachment) { cutEngine(engine) })
	})
})

func raiseExt4Error(engine *v1alpha1.Attachment) {
	inEngine(engine, "echo 'a test' >/sys/fs/ext4/"+loopOf(engine)+"/trigger_fs_error")
}

var _ = Describe("A filesystem that fails", func() {
	It("is checked and given to a new pod when ext4 goes read-only", func() {
		volume, writer := lightVolume()
		expectRecovery(volume, writer, "FilesystemFailed", raiseExt4Error)
		engine := attachmentOf(volume)
		Expect(cluster.OnNode(engine.Node, "cat /sys/fs/ext4/"+loopOf(engine)+"/errors_count")).To(Equal("0"), "e2fsck has not cleared the error")
		Expect(inEngine(engine, "while read -r source _; do echo $source; done </proc/mounts")).NotTo(ContainSubstring(loopOf(engine)))
	})

	It("is checked and given to a new pod when XFS shuts down", soak, func() {
		volume, writer := lightVolume("fsType: xfs")
		expectRecovery(volume, writer, "FilesystemFailed", func(engine *v1alpha1.Attachment) {
			plugins, err := cluster.Pods("csi-node")
			Expect(err).NotTo(HaveOccurred())
			for _, plugin := range plugins {
				if plugin.Spec.NodeName == writer.Node {
					cluster.Kubectl("exec", "--namespace", plugin.Namespace, plugin.Name, "--", "xfs_io", "-x", "-c", "shutdown", stagingOf(engine))
				}
			}
		})
	})

	It("waits for a person, and restarts nothing, when its damage is beyond a safe repair", soak, func() {
		volume, writer := lightVolume()
		writer.Exec("mkdir /data/folder && echo orphan >/data/folder/file")
		writer.Stop()
		writer.Delete()
		// Until then the CSI driver would withdraw any request for that node.
		Eventually(kubectl).WithArguments("get volumeattachments").ShouldNot(ContainSubstring(volume.ID))

		By("damaging it while it is attached and not mounted, and calls itself clean")
		kubectl(fmt.Sprintf(`patch cv data --subresource status --type merge --patch '{"status":{"requestedNode":%q}}'`, writer.Node))
		volume.Await(func(g Gomega, status v1alpha1.CodedVolumeStatus) {
			g.Expect(status.Attachment).To(And(Not(BeNil()), HaveField("Ready", true)))
		})
		old := attachmentOf(volume)
		inEngine(old, "debugfs -w -R 'clri folder' /dev/"+loopOf(old))

		By("having a pod come upon the damage")
		writer.Prefer(writer.Node)
		writer.AwaitNewPod()
		writer.Stop()
		writer.Exec("if ls /data/folder; then exit 1; fi")
		Expect(awaitReadyReason(volume, "FilesystemDamaged")).To(ContainSubstring("needs repair by hand"))
		awaitEvents("FilesystemDamaged", "FailedMount")
		engine := attachmentOf(volume)
		Expect(kubectl("get pod " + writer.Pod() + " --output 'jsonpath={.status.phase}'")).To(Equal("Pending"))

		By("repairing it as the message says")
		// The kubelet's next try may have the device just now.
		Eventually(func() (string, error) {
			return cluster.TryKubectl("exec", "--namespace", testbed.SystemNamespace, engine.Pod, "--",
				"sh", "-c", "e2fsck -f -y /dev/"+loopOf(engine)+"; [ $? -lt 4 ]")
		}).ShouldNot(BeEmpty())
		writer.AwaitNewPod()
		writer.Verify()
		awaitReadyReason(volume, "Serving")
		Expect(attachmentOf(volume).PodUID).To(Equal(engine.PodUID))
	})
})
