package controllers

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/procfs"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/placement"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

const (
	scaleDisks, scaleVolumesPerNode = 8, 50
	scaleRepairDelay                = 10 * time.Second
	// scaleWindow is how long each state is measured for. It has one scrape of the metrics.
	scaleWindow = 15 * time.Second
)

// BenchmarkScale holds many volumes, all in use, on nodes of eight disks. The manager is a process of its own. The
// agents share this one, and keep their empty shards in memory. Run it with -benchtime 1x.
func BenchmarkScale(b *testing.B) {
	// smallest has the figures of the first size, for each node.
	smallest := map[string]float64{}
	for _, nodes := range []int{25, 100, 200} {
		b.Run(fmt.Sprint(nodes, "-nodes"), func(b *testing.B) {
			measureScale(b, nodes, func(value float64, unit string) {
				b.ReportMetric(value, unit)
				if perNode := value / float64(nodes); smallest[unit] == 0 {
					smallest[unit] = perNode
				} else if perNode > 1.5*smallest[unit] {
					b.Errorf("%.3g %s is %.1f times as much for each node as in the smallest cluster", value, unit, perNode/smallest[unit])
				}
			})
		})
	}
}

func measureScale(b *testing.B, nodes int, report func(value float64, unit string)) {
	b.Setenv("TMPDIR", "/dev/shm")
	w := newWorld(b, 0, func(w *world) {
		w.kubelet.pause, w.kubelet.bindsNothing, w.kubelet.only = 3*time.Second, true, componentLabels(agentComponent)
		w.kubelet.serverOptions = append(w.kubelet.serverOptions, claimEngines)
		w.options.PollInterval, w.options.Rebalance.Enabled = 2*time.Second, true
	})
	for i := range nodes {
		w.addWideNode(i)
	}
	w.awaitWideNodes(nodes)
	w.stopManager()
	b.Logf("the agents answer after %v", b.Elapsed())
	like := newVolume("data", 4, 2)
	like.Spec.RepairDelay.Duration = scaleRepairDelay
	w.fill(like, nodes*scaleVolumesPerNode)
	restored := w.volumeVersions()
	b.Logf("the volumes exist after %v", b.Elapsed())

	manager := w.startManagerProcess()
	w.eventually("the first poll", func() bool { return manager.scrape()[pollCount] > 0 })
	b.Logf("the manager polls after %v", b.Elapsed())
	time.Sleep(policy.RebalanceDelay)
	report(manager.cpuPerPoll(), "quiet-cpu-ms/poll")
	if !slices.Equal(restored, w.volumeVersions()) {
		b.Errorf("a quiet cluster was written to, with these events: %v", w.eventReasons())
	}

	w.addWideNode(nodes)
	w.awaitReason("Moving")
	report(manager.cpuPerPoll(), "moving-cpu-ms/poll")
	if manager.latest[`codedvolume_moves_finished_total{reason="Space"}`] == 0 {
		b.Error("no shard has reached the new node")
	}

	for i := range nodes / 10 {
		w.kubelet.setDown(fmt.Sprint("n", 10*i), true)
	}
	due := w.awaitReason("ShardOffline").Add(scaleRepairDelay)
	late := w.awaitReason("Replacing").Sub(due)
	b.Logf("the first repair was ordered %v after the delay", late)
	b.ReportMetric(late.Seconds(), "s-from-delay-to-repair")
	b.ReportMetric(manager.cpuPerPoll(), "repairing-cpu-ms/poll")

	status, err := manager.process.NewStatus()
	w.must(err)
	if report(float64(status.VmHWM)/(1<<20), "peak-MiB"); status.VmHWM >= 1<<30 {
		b.Errorf("the manager took %d MiB, and the goal is under 1 GiB", status.VmHWM>>20)
	}
	b.ReportMetric(0, "ns/op")
}

func (w *world) addWideNode(number int) {
	storage := &v1alpha1.StorageNode{ObjectMeta: metav1.ObjectMeta{Name: fmt.Sprint("n", number)}}
	for disk := 1; disk < scaleDisks; disk++ {
		path := fmt.Sprint("/mnt/disk", disk)
		storage.Spec.Disks = append(storage.Spec.Disks, v1alpha1.Disk{Path: path})
		w.must(os.MkdirAll(w.kubelet.dirOf(placement.PlaceOf(storage.Name, path)), 0o700))
	}
	w.addNode(storage.Name)
	w.must(client.IgnoreAlreadyExists(api.Create(w.Context(), storage.DeepCopy())))
	// The manager may have made it first.
	w.must(api.Patch(w.Context(), storage, client.MergeFrom(&v1alpha1.StorageNode{ObjectMeta: storage.ObjectMeta})))
}

func (w *world) awaitWideNodes(count int) {
	for deadline := time.Now().Add(10 * patience); time.Now().Before(deadline); time.Sleep(2 * time.Second) {
		var storage v1alpha1.StorageNodeList
		w.must(api.List(w.Context(), &storage))
		ready := 0
		for _, node := range storage.Items {
			for _, disk := range node.Status.Disks {
				ready += int(oneIf(disk.Ready))
			}
		}
		if ready == count*scaleDisks {
			return
		}
	}
	w.Fatal("gave up waiting for every disk")
}

func (w *world) volumes() []v1alpha1.CodedVolume {
	var volumes v1alpha1.CodedVolumeList
	w.must(api.List(w.Context(), &volumes))
	return volumes.Items
}

func (w *world) volumeVersions() (versions []string) {
	var volumes metav1.PartialObjectMetadataList
	volumes.SetGroupVersionKind(v1alpha1.GroupVersion.WithKind("CodedVolumeList"))
	w.must(api.List(w.Context(), &volumes))
	for _, v := range volumes.Items {
		versions = append(versions, v.ResourceVersion)
	}
	return versions
}

func (w *world) eventReasons() map[string]int {
	var events corev1.EventList
	w.must(api.List(w.Context(), &events, client.InNamespace(userNamespace)))
	counts := map[string]int{}
	for _, e := range events.Items {
		counts[e.Reason]++
	}
	return counts
}

// awaitReason returns the time of the first event with a reason.
func (w *world) awaitReason(reason string) time.Time {
	var events corev1.EventList
	w.eventually("an event "+reason, func() bool {
		time.Sleep(time.Second)
		w.must(api.List(w.Context(), &events, client.InNamespace(userNamespace), client.MatchingFields{"reason": reason}))
		return len(events.Items) > 0
	})
	return slices.MinFunc(events.Items, func(a, b corev1.Event) int { return a.EventTime.Compare(b.EventTime.Time) }).EventTime.Time
}

const pollCount, pollSeconds = "codedvolume_poll_duration_seconds_count", "codedvolume_poll_duration_seconds_sum"

// managerProcess is the real command.
type managerProcess struct {
	*world
	process procfs.Proc
	url     string
	// latest has the last scrape's figures of the cluster as a whole.
	latest map[string]float64
}

func (w *world) startManagerProcess() *managerProcess {
	sh := w.shell()
	options, err := yaml.Marshal(w.options)
	w.must(err)
	commands, err := builtCommands()
	w.must(err)
	// The kubelet holds this port on 127.0.0.1, and gives out other addresses than this.
	address := net.JoinHostPort("127.78.0.2", strconv.Itoa(int(w.kubelet.port)))
	cmd := exec.CommandContext(w.Context(), filepath.Join(commands, "codedvolume"),
		"manager", "--config", sh.file("manager.yaml", string(options)), "--health-address=0", "--metrics-address="+address)
	// It gives up its lease, for the next.
	cmd.Cancel, cmd.WaitDelay = func() error { return cmd.Process.Signal(syscall.SIGTERM) }, callTimeout
	cmd.Env = sh.env
	if dir := os.Getenv("CODEDVOLUME_PROFILE_DIR"); dir != "" {
		cmd.Env = append(slices.Clone(cmd.Env), "CODEDVOLUME_PROFILE_DIR="+dir)
	}
	w.must(cmd.Start())
	w.Cleanup(func() { _ = cmd.Wait() })
	process, err := procfs.NewProc(cmd.Process.Pid)
	w.must(err)
	return &managerProcess{world: w, process: process, url: "http://" + address + "/metrics"}
}

// scrape returns nothing until the manager listens.
func (m *managerProcess) scrape() map[string]float64 {
	response, err := http.Get(m.url)
	if err != nil {
		return nil
	}
	defer response.Body.Close()
	var page strings.Builder
	for lines := bufio.NewScanner(response.Body); lines.Scan(); {
		if line := lines.Text(); strings.HasPrefix(line, "codedvolume_poll_") || strings.HasPrefix(line, "codedvolume_moves_") {
			page.WriteString(line + "\n")
		}
	}
	m.latest = m.samples(page.String())
	return m.latest
}

// cpuPerPoll returns all the milliseconds that the process takes in one window, for each poll in it.
func (m *managerProcess) cpuPerPoll() float64 {
	read := func() (cpuSeconds, polls float64) {
		stat, err := m.process.Stat()
		m.must(err)
		return stat.CPUTime(), m.scrape()[pollCount]
	}
	cpuBefore, pollsBefore := read()
	secondsBefore := m.latest[pollSeconds]
	time.Sleep(scaleWindow)
	cpu, polls := read()
	status, err := m.process.NewStatus()
	m.must(err)
	m.Logf("%g polls took %.1f s, and %.1f s of CPU; the peak is %d MiB", polls-pollsBefore, m.latest[pollSeconds]-secondsBefore, cpu-cpuBefore, status.VmHWM>>20)
	return 1000 * (cpu - cpuBefore) / (polls - pollsBefore)
}
