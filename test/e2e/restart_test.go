//go:build e2e

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/test/e2e/testbed"
)

// expectOnlyAPause demands that a busy pod keeps its mount and every file through a disturbance, and reports its pause.
func expectOnlyAPause(what string, volume *testbed.Volume, writer *testbed.Writer, disturb func(*v1alpha1.Attachment)) {
	GinkgoHelper()
	old, longest := attachmentOf(volume), writer.TimePauses()
	sum := writer.Exec("head -c 1M /dev/urandom >/tmp/unflushed; sha256sum </tmp/unflushed")
	// These writes reach the engine, and ask for no flush.
	writer.Exec("dd if=/tmp/unflushed of=/data/unflushed bs=64K oflag=direct status=none")
	By(what)
	disturb(old)
	writer.AwaitProgress()
	AddReportEntry("the longest write through "+what, longest())
	Expect(writer.Exec("dd if=/data/unflushed iflag=direct bs=64K status=none | sha256sum")).To(Equal(sum))
	writer.Verify()
	awaitReadyReason(volume, "Serving")
	Expect(attachmentOf(volume).PodUID).To(Equal(old.PodUID))
	Expect(cluster.Container(old, "holder").RestartCount).To(BeZero())
}

// awaitEngineImage waits until the volume's engine has an image, with that reason for not being upgraded, or with none.
func awaitEngineImage(volume *testbed.Volume, image, reason string) {
	GinkgoHelper()
	volume.Await(func(g Gomega, status v1alpha1.CodedVolumeStatus) {
		g.Expect(status.Attachment).To(And(Not(BeNil()), HaveField("Image", image)))
		if reason == "" {
			g.Expect(status.Attachment.Upgrade).To(BeNil())
		} else {
			g.Expect(status.Attachment.Upgrade).To(And(Not(BeNil()), HaveField("Reason", reason)))
		}
	})
}

func everyNode() []string { return append([]string{testbed.ControlPlane}, cluster.Workers...) }

// retag gives the tree's image a second tag on every node.
func retag() (tag string) {
	for _, node := range everyNode() {
		cluster.OnNode(node, "ctr -n k8s.io images tag --force docker.io/codedvolume/codedvolume:{dev,next}")
	}
	return "next"
}

// upgradeTo installs the chart with another tag of the product's image, until the spec ends.
func upgradeTo(tag string) (image string) {
	GinkgoHelper()
	DeferCleanup(func() {
		installChart()
		awaitAgentImage(treeImage)
	})
	image = "codedvolume/codedvolume:" + tag
	installChart("--set", "image.tag="+tag)
	awaitAgentImage(image)
	return image
}

// badEngine passes the preflight, and does all else but run an engine.
const badEngine = `#!/bin/sh
if [ "$1" = engine ] && [ "$2" != --check-holder ]; then
	echo "this build is broken" >&2
	exit 2
fi
exec /opt/codedvolume "$@"
`

func loadBadImage() (tag string) {
	GinkgoHelper()
	const image = "codedvolume/codedvolume:bad"
	dir := GinkgoT().TempDir()
	recipe := fmt.Sprintf("FROM %[1]s\nCOPY --from=%[1]s /usr/local/bin/codedvolume /opt/\nCOPY codedvolume /usr/local/bin/\n", treeImage)
	Expect(os.WriteFile(filepath.Join(dir, "Dockerfile"), []byte(recipe), 0o600)).To(Succeed())
	Expect(os.WriteFile(filepath.Join(dir, "codedvolume"), []byte(badEngine), 0o600)).To(Succeed())
	cluster.Run("chmod", "755", filepath.Join(dir, "codedvolume"))
	cluster.Docker("build", "--quiet", "--tag", image, dir)
	DeferCleanup(cluster.Docker, "rmi", image)
	archive := filepath.Join(dir, "image.tar")
	cluster.Docker("save", "--output", archive, image)
	for _, node := range everyNode() {
		cluster.Shell(fmt.Sprintf("docker exec -i %s ctr -n k8s.io images import --local - <%s", node, archive))
	}
	return "bad"
}

var _ = Describe("A busy pod", live, func() {
	It("only pauses when its engine's process is killed", func() {
		volume, writer := lightVolume()
		expectOnlyAPause("a kill of the engine's process", volume, writer, cluster.CrashEngine)
		Expect(attachmentOf(volume).Restarts).To(BeZero(), "the supervisor left it to the kubelet")
	})

	It("only pauses when its engine's whole container is killed, as for its memory", soak, func() {
		volume, writer := lightVolume()
		// The kubelet restarts a container at once the first time, and backs off the second.
		for i, which := range []string{"first", "second"} {
			expectOnlyAPause("the "+which+" kill of the engine's container", volume, writer, func(engine *v1alpha1.Attachment) {
				cluster.SignalContainer(engine, "engine", "KILL")
				Eventually(func() int32 { return attachmentOf(volume).Restarts }).Should(BeEquivalentTo(i + 1))
			})
		}
		awaitEvents("EngineRestarting", "EngineRestarted")
	})

	It("only pauses when helm upgrade rolls the agents, and then its engine", soak, func() {
		volume, writer := lightVolume()
		expectOnlyAPause("an upgrade", volume, writer, func(*v1alpha1.Attachment) { awaitEngineImage(volume, upgradeTo(retag()), "") })
		Expect(attachmentOf(volume).Restarts).To(BeEquivalentTo(1))
		awaitEvents("UpgradingEngine", "EngineUpgraded")
		Eventually(cluster.Pods).WithArguments("preflight").Should(BeEmpty())
		volume.AwaitPhase(v1alpha1.PhaseHealthy)
	})

	It("only pauses when its engine fails with a new image, which no other engine then gets", soak, func() {
		volume, writer := lightVolume()
		other := cluster.CreateVolume(namespace, "other", "size: 256Mi")
		otherWriter := other.StartWriter(other.Nodes()[0], testbed.MiB)
		tag := loadBadImage()
		// Either engine may be the first that is ready for its turn.
		expectOnlyAPause("an upgrade that is taken back", volume, writer, func(*v1alpha1.Attachment) {
			expectOnlyAPause("the same, on the other volume", other, otherWriter, func(*v1alpha1.Attachment) {
				upgradeTo(tag)
				awaitEngineImage(other, treeImage, "UpgradeStopped")
				awaitEngineImage(volume, treeImage, "UpgradeStopped")
			})
		})
		awaitEvents("UpgradeStopped")
		Expect(cluster.Shell("kubectl coded status --namespace " + namespace)).To(And(
			ContainSubstring("this build is broken"), ContainSubstring("kubectl delete configmap")))
		Consistently(func() []int32 {
			return []int32{cluster.Container(attachmentOf(volume), "engine").RestartCount, cluster.Container(attachmentOf(other), "engine").RestartCount}
		}, 20*time.Second).Should(ConsistOf(BeZero(), BeNumerically(">", 0)))
	})
})

// expectClosedFilesKept stops a volume's engine under files that were closed and never synced.
func expectClosedFilesKept(volume *testbed.Volume, writer *testbed.Writer, shutDown func(*v1alpha1.Attachment)) {
	GinkgoHelper()
	const sum = "cd /data; cat closed-{1..200} | sha256sum"
	engine := attachmentOf(volume)
	writer.Stop()
	want := writer.Exec("for i in {1..200}; do head -c 64K /dev/urandom >/data/closed-$i; done; " + sum)
	began := time.Now()
	shutDown(engine)
	AddReportEntry("the shutdown", time.Since(began))
	writer.AwaitNewPod()
	AddReportEntry("the time until a new pod ran", time.Since(began))
	Expect(writer.Exec(sum)).To(Equal(want))
	writer.Verify()
}

var _ = Describe("An orderly shutdown", soak, live, func() {
	It("keeps closed files when systemd stops all of a node's processes at once", func() {
		volume, writer := lightVolume()
		expectClosedFilesKept(volume, writer, func(engine *v1alpha1.Attachment) {
			cluster.Docker("stop", "-t", "180", engine.Node)
			cluster.Start(engine.Node)
		})
	})

	// A kind node has no logind to tell its kubelet of a shutdown. This is the last step that the kubelet would take.
	It("keeps them when the kubelet stops the engine together with an agent that it needs", func() {
		volume, writer := lightVolume("minWriteShards: 6")
		expectClosedFilesKept(volume, writer, func(engine *v1alpha1.Attachment) {
			cluster.Kubectl("delete", "pod", "--namespace", testbed.SystemNamespace, testbed.AgentPod(engine.Node), engine.Pod)
		})
	})
})
