// Demo writes to a volume on the kind cluster, kills its engine and changes its code. It then kills a node, and shows
// that the repair is cheap and right. Run it with `make demo`.
package main

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	. "github.com/onsi/gomega"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/test/e2e/testbed"
)

const (
	namespace = "demo"
	k, r      = 4, 2
	fillBytes = 512 * testbed.MiB
)

var started = time.Now()

func step(format string, args ...any) { fmt.Printf("\n==> "+format+"\n", args...) }

func say(format string, args ...any) {
	fmt.Printf("%4.0fs  %s\n", time.Since(started).Seconds(), fmt.Sprintf(format, args...))
}

func mib(bytes int64) float64 { return float64(bytes) / testbed.MiB }

func main() {
	var cluster *testbed.Cluster
	RegisterFailHandler(func(message string, _ ...int) {
		if cluster != nil {
			fmt.Fprintln(os.Stderr, cluster.Describe(namespace))
		}
		fmt.Fprintln(os.Stderr, "The demo failed:", message)
		os.Exit(1)
	})
	cluster = testbed.Connect(".", say)
	cluster.Reset()
	cluster.CreateNamespace(namespace)

	spec := []string{"size: 2Gi", "k: 2", "r: 1", "construction: ReedSolomon", "repairDelay: 10s"}
	step("kubectl apply\n\n%s", testbed.Manifest("data", spec...))
	volume := cluster.CreateVolume(namespace, "data", spec...)

	writer := write(volume, volume.Nodes()[0])
	crashEngine(cluster, volume, writer)
	changeCode(cluster, volume, writer)
	repair := loseNode(cluster, volume, writer)
	verify(cluster, volume, writer, repair.Node)

	step("Starting the three nodes again")
	cluster.Heal()
	volume.AwaitPhase(v1alpha1.PhaseHealthy)
	fmt.Printf("\n%s\n", cluster.Kubectl("get", "codedvolumes", "--namespace", namespace))

	step("Done")
	compare(repair)
	fmt.Printf("\nLook around with `bin/kubectl --kubeconfig bin/kubeconfig -n %s describe cv`. `make cluster-down` removes it all.\n", namespace)
}

func write(volume *testbed.Volume, node string) *testbed.Writer {
	step("A pod on %s writes %.0f MiB of files, and keeps writing", node, mib(fillBytes))
	writer := volume.StartWriter(node, fillBytes)
	mount := writer.Exec("grep ' /data ' /proc/mounts")
	Expect(mount).To(And(ContainSubstring(" ext4 "), ContainSubstring("noatime")))
	say("%s", mount)
	return writer
}

func loseNode(cluster *testbed.Cluster, volume *testbed.Volume, writer *testbed.Writer) v1alpha1.Repair {
	nodes := volume.Nodes()
	lostShard := slices.IndexFunc(nodes, func(node string) bool { return node != writer.Node })
	node := nodes[lostShard]
	step("Killing %s, which has shard %d", node, lostShard)
	files := writer.SyncedFiles()
	cluster.Kill(node)
	repair := volume.AwaitRepair(lostShard)
	writer.AwaitProgress()

	Expect(repair.Node).NotTo(Equal(node))
	Expect(repair.Method).To(Equal(v1alpha1.RepairMSR))
	Expect(repair.BytesRebuilt).To(BeNumerically(">=", fillBytes/k))
	Expect(repair.BytesTransferred).To(BeNumerically("<=", testbed.MSRBound(k, r)*float64(repair.BytesRebuilt)))
	say("%s rebuilt the shard in %.1fs", repair.Node, repair.CompletionTime.Sub(repair.StartTime.Time).Seconds())
	say("the pod synced %d more files meanwhile, and saw no error", writer.SyncedFiles()-files)
	compare(repair)
	return repair
}

func compare(repair v1alpha1.Repair) {
	reedSolomon := k * repair.BytesRebuilt
	bar := func(bytes int64) string { return strings.Repeat("█", int(40*bytes/reedSolomon)) }
	fmt.Printf("\n       shard rebuilt            %6.1f MiB  %s\n", mib(repair.BytesRebuilt), bar(repair.BytesRebuilt))
	fmt.Printf("       this repair moved        %6.1f MiB  %s  %.0f%% less\n", mib(repair.BytesTransferred), bar(repair.BytesTransferred),
		100*(1-float64(repair.BytesTransferred)/float64(reedSolomon)))
	fmt.Printf("       Reed–Solomon would move  %6.1f MiB  %s\n", mib(reedSolomon), bar(reedSolomon))
}

// verify leaves exactly k shards, the rebuilt one among them, and reads everything.
func verify(cluster *testbed.Cluster, volume *testbed.Volume, writer *testbed.Writer, replacement string) {
	victims := testbed.Except(volume.Nodes(), replacement, writer.Node)[:r]
	step("Stopping the writer, and killing %s too", strings.Join(victims, " and "))
	writer.Stop()
	cluster.Kill(victims...)
	volume.Await(func(g Gomega, status v1alpha1.CodedVolumeStatus) {
		for _, shard := range status.Shards {
			offline := shard.State == v1alpha1.ShardOffline
			g.Expect(offline).To(Equal(slices.Contains(victims, shard.Node)))
		}
	})

	step("Reading every file with O_DIRECT from the %d shards that are left", k)
	traffic := cluster.CountTraffic(replacement)
	writer.Verify()
	sent := traffic().Sent
	Expect(sent).To(BeNumerically(">=", fillBytes/k), "the rebuilt shard was not read in full")
	say("all %d checksums match, over %.0f MiB", writer.SyncedFiles(), mib(writer.SyncedBytes()))
	say("the rebuilt shard's node sent %.0f MiB meanwhile, by its network interface's count", mib(sent))
}
