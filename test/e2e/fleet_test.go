//go:build e2e

package e2e

import (
	"fmt"
	"maps"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/test/e2e/testbed"
)

// fleetDisk is a filesystem on a loop device of a node.
type fleetDisk struct{ node, path string }

var fleetPaths = []string{"/mnt/nvme1", "/mnt/nvme2"}

func (d fleetDisk) image() string { return "/var/" + filepath.Base(d.path) + ".image" }

// fail takes all of the device's sectors away, so that every read and write of it fails.
func (d fleetDisk) fail() {
	cluster.OnNode(d.node, fmt.Sprintf(`truncate -s 0 %s; losetup -c "$(findmnt -no SOURCE %s)"`, d.image(), d.path))
}

// listDisks sets a node's spec.disks. Each has the tag nvme.
func listDisks(node string, paths ...string) {
	entries := make([]string, len(paths))
	for i, path := range paths {
		entries[i] = fmt.Sprintf(`{"path": %q, "tags": ["nvme"]}`, path)
	}
	cluster.Kubectl("patch", "storagenode", node, "--type", "merge", "--patch", `{"spec": {"disks": [`+strings.Join(entries, ",")+`]}}`)
}

// furtherDisks returns the paths of a node's disks beside its data directory that pass a check.
func furtherDisks(node string, passes func(v1alpha1.DiskStatus) bool) []string {
	var paths []string
	for _, disk := range cluster.StorageNode(node).Status.Disks {
		if disk.Path != testbed.DataDir && passes(disk) {
			paths = append(paths, disk.Path)
		}
	}
	return paths
}

func anyDisk(v1alpha1.DiskStatus) bool     { return true }
func readyDisk(d v1alpha1.DiskStatus) bool { return d.Ready }

// addDisks gives each node two empty disks until the spec ends.
func addDisks(nodes ...string) (disks []fleetDisk) {
	GinkgoHelper()
	for _, node := range nodes {
		for _, path := range fleetPaths {
			disk, made := fleetDisk{node, path}, filepath.Join(GinkgoT().TempDir(), "image")
			Expect(exec.Command("mkfs.ext4", "-q", made, "1G").Run()).To(Succeed())
			cluster.Shell(fmt.Sprintf("docker exec -i %s cp --sparse=always /dev/stdin %s < %s", node, disk.image(), made))
			cluster.OnNode(node, fmt.Sprintf("mkdir -p %s; mount -o loop %s %[1]s", path, disk.image()))
			disks = append(disks, disk)
		}
		listDisks(node, fleetPaths...)
	}
	DeferCleanup(func() {
		By("removing the disks")
		cluster.Kubectl("delete", "statefulsets,codedvolumes", "--all", "--namespace", namespace, "--timeout", testbed.Patience.String())
		for _, node := range nodes {
			listDisks(node)
		}
		for _, disk := range disks {
			Eventually(furtherDisks).WithArguments(disk.node, anyDisk).Should(BeEmpty())
			cluster.OnNode(disk.node, fmt.Sprintf("umount -l %s; rm -r %s %[1]s", disk.path, disk.image()))
		}
	})
	for _, node := range nodes {
		Eventually(furtherDisks).WithArguments(node, readyDisk).Should(ConsistOf(fleetPaths))
	}
	return disks
}

// layout is where the namespace's shards are at one moment. Each goes by its volume's name and its index.
type layout struct {
	disks map[string]fleetDisk
	// unready and moving list shards, and unhealthy lists volumes.
	unready, moving, unhealthy []string
}

func currentLayout() layout {
	GinkgoHelper()
	var volumes v1alpha1.CodedVolumeList
	Expect(cluster.List(&volumes, client.InNamespace(namespace))).To(Succeed())
	l := layout{disks: map[string]fleetDisk{}}
	for _, volume := range volumes.Items {
		if volume.Status.Phase != v1alpha1.PhaseHealthy {
			l.unhealthy = append(l.unhealthy, volume.Name)
		}
		var nodes []string
		for _, shard := range volume.Status.Shards {
			Expect(nodes).NotTo(ContainElement(shard.Node), "two shards of %s share a node", volume.Name)
			nodes = append(nodes, shard.Node)
			name := fmt.Sprintf("%s/%d", volume.Name, shard.Index)
			l.disks[name] = fleetDisk{shard.Node, shard.Path}
			if shard.State != v1alpha1.ShardReady {
				l.unready = append(l.unready, name)
			}
			if shard.Move != nil {
				l.moving = append(l.moving, name)
			}
		}
	}
	return l
}

func (l layout) on(disk fleetDisk) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(l.disks)), func(shard string) bool { return l.disks[shard] != disk })
}

// gap is how many more shards the fullest disk has than the emptiest.
func (l layout) gap(disks []fleetDisk) int {
	counts := make([]int, len(disks))
	for i, disk := range disks {
		counts[i] = len(l.on(disk))
	}
	return slices.Max(counts) - slices.Min(counts)
}

var _ = Describe("A fleet with two disks a node", func() {
	It("rebuilds only a failed disk's shards, fills a new node, and then rests", soak, outage, func() {
		nodes, newcomer := cluster.Workers[:6], cluster.Workers[6]
		agent := systemPod(testbed.AgentPod(nodes[0]))
		disks := addDisks(nodes...)
		var volumes []*testbed.Volume
		for i := range 6 {
			volumes = append(volumes, cluster.CreateVolume(namespace, fmt.Sprint("data", i), "size: 512Mi", "repairDelay: 10s", "diskSelector: [nvme]"))
		}
		// Every volume has data, so that every move has some to copy and a writer to disturb.
		var writers []*testbed.Writer
		for i, volume := range volumes {
			writers = append(writers, volume.DeployWriter(nodes[i], 16*testbed.MiB))
		}
		for _, writer := range writers {
			writer.AwaitNewPod()
		}
		before := currentLayout()
		Expect(slices.Collect(maps.Values(before.disks))).To(HaveEach(BeElementOf(disks)))
		Expect(before.gap(disks)).To(BeNumerically("<=", 1))

		failed, neighbour := disks[0], disks[1]
		By(fmt.Sprint("failing disk ", failed))
		lost := before.on(failed)
		failed.fail()
		var repaired layout
		Eventually(func() []string {
			repaired = currentLayout()
			for shard, disk := range before.disks {
				if disk != failed {
					Expect(repaired.disks[shard]).To(Equal(disk), "shard %s has left a sound disk", shard)
				}
			}
			Expect(lost).To(ContainElements(repaired.unready), "a shard on a sound disk is not Ready")
			return append(repaired.on(failed), repaired.unhealthy...)
		}).Should(BeEmpty())
		// The other five nodes have a shard of every volume already.
		Expect(repaired.on(neighbour)).To(ContainElements(lost))
		Expect(furtherDisks(failed.node, readyDisk)).To(ConsistOf(neighbour.path))

		By("removing that disk")
		listDisks(failed.node, neighbour.path)
		Eventually(furtherDisks).WithArguments(failed.node, anyDisk).Should(ConsistOf(neighbour.path))

		By("adding the disks of " + newcomer)
		disks = append(disks[1:], addDisks(newcomer)...)
		var even layout
		Eventually(func(g Gomega) {
			even = currentLayout()
			Expect(even.unhealthy).To(BeEmpty(), "a move has cost a volume its health")
			g.Expect(even.moving).To(BeEmpty())
			g.Expect(even.gap(disks)).To(BeNumerically("<=", 1))
		}).WithTimeout(3 * testbed.Patience).Should(Succeed())

		By("letting a new manager look again")
		cluster.Kubectl("rollout", "restart", "deployments", "--namespace", testbed.SystemNamespace)
		awaitOperator()
		Consistently(currentLayout, "2m").Should(Equal(even))

		for _, disk := range disks {
			folders := strings.Fields(cluster.OnNode(disk.node, "find "+disk.path+" -name state -printf '%h\\n'"))
			Expect(folders).To(HaveLen(len(even.on(disk))), "%v keeps a copy that no volume lists", disk)
		}
		Expect(systemPod(agent.Name).UID).To(Equal(agent.UID), "the data directory's agent was restarted")
		for _, writer := range writers {
			writer.AwaitProgress()
			writer.Stop()
			writer.Verify()
		}
	})
})
