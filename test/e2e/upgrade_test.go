//go:build e2e

package e2e

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/test/compat"
	"github.com/codedvolume/codedvolume/test/compat/release"
	"github.com/codedvolume/codedvolume/test/e2e/testbed"
)

const treeImage = "codedvolume/codedvolume:dev"

// servedMetrics scrapes every running pod of the product that has a port for it, and goes by component.
func servedMetrics() map[string]compat.Metrics {
	GinkgoHelper()
	var pods corev1.PodList
	Expect(cluster.List(&pods, client.InNamespace(testbed.SystemNamespace))).To(Succeed())
	served := map[string]compat.Metrics{}
	for _, pod := range pods.Items {
		if pod.DeletionTimestamp != nil || pod.Status.Phase != corev1.PodRunning {
			continue
		}
		component := pod.Labels["app.kubernetes.io/component"]
		for _, port := range pod.Spec.Containers[0].Ports {
			if port.Name != "metrics" {
				continue
			}
			if served[component] == nil {
				served[component] = compat.Metrics{}
			}
			_, page, _ := strings.Cut(scrape(pod.Name, int(port.ContainerPort)), "\r\n\r\n")
			Expect(served[component].Add(page + "\n")).To(Succeed())
		}
	}
	return served
}

// awaitReleaseMetrics returns a release's metrics once they have all that its own dashboard shows.
// A scrape that came too early would leave the later comparison with little to demand.
func awaitReleaseMetrics(source string) (served map[string]compat.Metrics) {
	GinkgoHelper()
	dashboard, err := os.ReadFile(filepath.Join(source, "charts/codedvolume/monitoring/dashboard.json"))
	Expect(err).NotTo(HaveOccurred())
	shown := regexp.MustCompile(`(codedvolume_\w+?)(_bucket|_sum|_count)?\b`).FindAllStringSubmatch(string(dashboard), -1)
	Expect(shown).NotTo(BeEmpty())
	Eventually(func(g Gomega) {
		served = servedMetrics()
		for _, name := range shown {
			g.Expect(served).To(ContainElement(HaveKey(name[1])))
		}
	}).Should(Succeed())
	return served
}

func imageOf(attachment *v1alpha1.Attachment) string {
	GinkgoHelper()
	return systemPod(attachment.Pod).Spec.Containers[0].Image
}

var _ = Describe("Upgrading under a busy volume", Label("upgrade"), func() {
	releases, err := release.All(context.Background())
	if err != nil {
		It("needs the list of releases", func() { Fail(err.Error()) })
	}
	for i, r := range releases {
		// Each release was tested from the one before, so the older ones can wait for a soak.
		var labels Labels
		if i < len(releases)-1 {
			labels = soak
		}
		It(fmt.Sprintf("from release %s keeps its engine, its data and its metrics, and then repairs it", r), labels,
			func(ctx SpecContext) { upgradeFrom(ctx, r) })
	}
})

func upgradeFrom(ctx context.Context, r release.Release) {
	source, err := r.Source(ctx)
	Expect(err).NotTo(HaveOccurred())
	plugin, err := r.Binary(ctx, "kubectl-coded")
	Expect(err).NotTo(HaveOccurred())
	releaseImage := "codedvolume/release:" + string(r)

	By("installing the release")
	DeferCleanup(installChart)
	cluster.Run("hack/cluster", "release", string(r))
	cluster.AwaitNodes(cluster.Workers...)
	awaitAgentImage(releaseImage)
	volume, writer := busyVolume("repairDelay: 1h")
	nodes, old := volume.Nodes(), attachmentOf(volume)
	Expect(imageOf(old)).To(Equal(releaseImage))
	promised := awaitReleaseMetrics(source)

	By("helm upgrade, which leaves the engine alone")
	installChart()
	awaitAgentImage(treeImage)
	volume.AwaitPhase(v1alpha1.PhaseHealthy)
	awaitEngineImage(volume, releaseImage, "NoHolder")
	Expect(attachmentOf(volume).PodUID).To(Equal(old.PodUID))
	Expect(imageOf(old)).To(Equal(releaseImage))
	writer.AwaitProgress()
	writer.Verify()

	By("attaching again, with the new engine")
	writer.Stop()
	writer.Prefer(testbed.Except(cluster.Workers, nodes...)[0])
	writer.AwaitNewPod()
	Expect(imageOf(attachmentOf(volume))).To(Equal(treeImage))
	awaitReleased(old)
	writer.AwaitProgress()
	writer.Verify()

	By("serving the release's metrics, and its plugin")
	Eventually(func(g Gomega) {
		served := servedMetrics()
		for component, metrics := range promised {
			g.Expect(compat.MetricBreaks(metrics, served[component])).To(BeEmpty(), "the %s breaks queries written for the release", component)
		}
	}).Should(Succeed())
	Expect(cluster.Run(plugin, "status", volume.Name, "--namespace", namespace)).To(ContainSubstring(nodes[0]))

	By("wiping a disk that the release wrote")
	cluster.StopAgents(nodes[0])
	cluster.OnNode(nodes[0], "find "+testbed.DataDir+" -mindepth 1 -delete")
	cluster.Kubectl("uncordon", nodes[0])
	// The agents' catching up during the upgrade was reported as small repairs.
	volume.Await(func(g Gomega, status v1alpha1.CodedVolumeStatus) {
		g.Expect(status.LastRepair).To(And(Not(BeNil()), HaveField("BytesRebuilt", BeNumerically(">=", shardBytes))))
	})
	Expect(volume.AwaitRepair(0).Method).To(Equal(v1alpha1.RepairMSR))
	Expect(volume.Nodes()).To(Equal(nodes))
	verifyThrough(volume, writer, nodes[0])
}
