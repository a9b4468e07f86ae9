package testbed

import (
	_ "embed"
	"fmt"
	"maps"
	"slices"
	"strings"
	"text/template"
	"time"

	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
)

// MiB is a mebibyte.
const MiB = 1 << 20

var (
	//go:embed writer.sh
	writerScript string
	//go:embed writer.yaml
	writerManifest string
)

type file struct {
	bytes  int64
	sha256 string
}

// Writer is a StatefulSet of one pod that fills a volume and keeps writing to it. The checksums of the files that it has
// synced are kept here, outside the volume.
type Writer struct {
	// Node runs the pod.
	Node string

	cluster   *Cluster
	volume    *Volume
	fillBytes int64
	uid       types.UID
	synced    map[string]file
}

// StartWriter returns when a pod on the node has written fillBytes.
func (v *Volume) StartWriter(node string, fillBytes int64) *Writer {
	w := v.DeployWriter(node, fillBytes)
	w.AwaitNewPod()
	Expect(w.Node).To(Equal(node))
	return w
}

// DeployWriter returns before the pod starts. AwaitNewPod waits for it.
func (v *Volume) DeployWriter(node string, fillBytes int64) *Writer {
	w := &Writer{cluster: v.cluster, volume: v, fillBytes: fillBytes, synced: map[string]file{}}
	w.Prefer(node)
	return w
}

// Fork returns a writer of another claim, which expects all that this one has synced so far. Prefer deploys it.
func (w *Writer) Fork(claim string) *Writer {
	w.collect()
	volume := &Volume{Namespace: w.volume.Namespace, Name: claim}
	return &Writer{cluster: w.cluster, volume: volume, fillBytes: w.fillBytes, synced: maps.Clone(w.synced)}
}

func (w *Writer) name() string { return w.volume.Name + "-writer" }

// Pod names the writer's pod.
func (w *Writer) Pod() string { return w.name() + "-0" }

// Prefer rolls the pod over to a node. It goes elsewhere when that node is lost or drained.
func (w *Writer) Prefer(node string) {
	var manifest strings.Builder
	Expect(template.Must(template.New("").Parse(writerManifest)).Execute(&manifest, struct {
		Name, Node, Claim, Script string
		FillBytes                 int64
	}{w.name(), node, w.volume.Name, strings.ReplaceAll(writerScript, "$", "$$"), w.fillBytes})).To(Succeed())
	w.cluster.Apply(w.volume.Namespace, manifest.String())
}

// Delete removes the StatefulSet and waits for its pod to go. The checksums are kept.
func (w *Writer) Delete() {
	w.collect()
	w.cluster.Kubectl("delete", "statefulset", w.name(), "--namespace", w.volume.Namespace, "--cascade=foreground")
}

// AwaitNewPod waits until a pod other than the last one runs, and has filled the volume if it was empty.
func (w *Writer) AwaitNewPod() {
	var pod corev1.Pod
	Eventually(func(g Gomega) {
		pod = corev1.Pod{}
		g.Expect(w.cluster.Get(w.volume.Namespace, w.Pod(), &pod)).To(Succeed())
		g.Expect(pod.UID).NotTo(Equal(w.uid), "the old pod is still there")
		g.Expect(pod.Status.Phase).To(Equal(corev1.PodRunning))
	}).Should(Succeed())
	w.uid, w.Node = pod.UID, pod.Spec.NodeName

	var logged int64
	Eventually(func() error {
		_, err := w.exec("", "test -e /tmp/ready")
		if written := w.SyncedBytes(); w.fillBytes >= 256*MiB && written >= logged+64*MiB {
			w.cluster.logf("%d MiB written and synced", written/MiB)
			logged = written
		}
		return err
	}).WithPolling(time.Second).Should(Succeed())
	Expect(w.SyncedBytes()).To(BeNumerically(">=", w.fillBytes))
}

func (w *Writer) exec(stdin, script string) (string, error) {
	return w.cluster.run(stdin, w.cluster.bin("kubectl"),
		"exec", "--stdin", "--namespace", w.volume.Namespace, w.Pod(), "--", "bash", "-euo", "pipefail", "-c", script)
}

// Exec runs a shell script in the pod.
func (w *Writer) Exec(script string) string { return must(w.exec("", script)) }

// collect notes the files that the pod has synced. It fails if the pod has met an error or was replaced.
func (w *Writer) collect() {
	var log string
	Eventually(func() (err error) {
		log, err = w.cluster.TryKubectl("logs", "--namespace", w.volume.Namespace, w.Pod())
		return err
	}).Should(Succeed())
	Expect(w.note(log)).To(BeEmpty(), "the writer met an error")

	var pod corev1.Pod
	Expect(w.cluster.Get(w.volume.Namespace, w.Pod(), &pod)).To(Succeed())
	Expect(pod.UID).To(Equal(w.uid), "the writer's pod was replaced")
	Expect(pod.Status.ContainerStatuses).To(ConsistOf(And(
		HaveField("RestartCount", BeZero()), HaveField("State.Running", Not(BeNil())))), "the writer has ended")
}

// note takes the synced files from a log, and returns its other lines.
func (w *Writer) note(log string) (others []string) {
	for line := range strings.Lines(log) {
		var path string
		var f file
		if _, err := fmt.Sscanf(line, "synced %s %d %s", &path, &f.bytes, &f.sha256); err != nil || len(f.sha256) != 64 {
			others = append(others, line)
			continue
		}
		w.synced[path] = f
	}
	return others
}

// Witness keeps the present pod's log on its node, where it outlasts the pod and needs no API server. The function that
// it returns takes in what the pod has synced, to its last moment, and counts all files so far. The node must be running.
func (w *Writer) Witness() func() int {
	node, kept := w.Node, "/var/log/writer-"+string(w.uid)
	w.cluster.OnNode(node, fmt.Sprintf("ln /var/log/pods/*_%s/writer/0.log %s", w.uid, kept))
	return func() int {
		w.note(w.cluster.OnNode(node, "cut -d' ' -f4- "+kept))
		return len(w.synced)
	}
}

// SyncedFiles counts the files that all of the writer's pods have synced.
func (w *Writer) SyncedFiles() int {
	w.collect()
	return len(w.synced)
}

// SyncedBytes adds up their sizes.
func (w *Writer) SyncedBytes() int64 {
	w.collect()
	var total int64
	for _, f := range w.synced {
		total += f.bytes
	}
	return total
}

// AwaitProgress waits until the same pod has synced a few more files, with no error so far.
func (w *Writer) AwaitProgress() {
	wanted := w.SyncedFiles() + 3
	Eventually(w.SyncedFiles).WithPolling(time.Second).Should(BeNumerically(">=", wanted), "the writer is stuck")
}

// Stop ends the writing and syncs the filesystem. The pod stays, with the volume mounted.
func (w *Writer) Stop() {
	w.Exec("touch /tmp/stop")
	Eventually(func() error {
		w.collect()
		_, err := w.exec("", "test -e /tmp/stopped")
		return err
	}).Should(Succeed())
}

// Verify reads every synced file with O_DIRECT, past the page cache, and compares its checksum.
func (w *Writer) Verify() {
	w.collect()
	paths := slices.Sorted(maps.Keys(w.synced))
	Expect(paths).NotTo(BeEmpty())
	output := must(w.exec(strings.Join(paths, "\n")+"\n",
		`while read -r path; do dd if="$path" iflag=direct bs=4M status=none | sha256sum; done`))

	sums := strings.Split(output, "\n")
	Expect(sums).To(HaveLen(len(paths)))
	for i, path := range paths {
		Expect(sums[i]).To(HavePrefix(w.synced[path].sha256), "%s has changed", path)
	}
}
