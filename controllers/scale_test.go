package controllers

import (
	"fmt"
	"maps"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/prometheus/procfs"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// BenchmarkScale holds many volumes on 200 nodes. The manager is a process of its own. The agents share
// this one, and keep their empty shards in memory. Run it with -benchtime 1x.
func BenchmarkScale(b *testing.B) {
	const nodes, few, many, quietFor, repairDelay = 200, 200, 2000, 20 * time.Second, 10 * time.Second
	b.Setenv("TMPDIR", "/dev/shm")
	w := newWorld(b, 0, func(w *world) { w.kubelet.pause, w.kubelet.bindsNothing = 5*time.Second, true })
	usage := w.startManagerProcess()
	for i := range nodes {
		w.addNode(fmt.Sprint("n", i))
	}
	w.awaitAgents()
	atMost := func(goal, got float64, unit string) {
		if b.ReportMetric(got, unit); got > goal {
			b.Errorf("%.2f %s is above the goal of %g", got, unit, goal)
		}
	}

	made, idle, peak := 0, map[int]float64{}, map[int]float64{}
	for _, count := range []int{few, many} {
		for ; made < count; made++ {
			v := newVolume(fmt.Sprint("data-", made), 4, 2)
			v.Spec.RepairDelay.Duration = repairDelay
			w.must(api.Create(b.Context(), v))
		}
		before := w.awaitAllHealthy()
		start, _ := usage()
		time.Sleep(quietFor)
		end, peakMiB := usage()
		if !maps.Equal(before, w.awaitAllHealthy()) {
			b.Errorf("with %d volumes, a quiet cluster was written to", count)
		}
		idle[count], peak[count] = 100*(end-start)/quietFor.Seconds(), peakMiB
		b.ReportMetric(idle[count], fmt.Sprintf("idle-cpu%%@%d", count))
		b.ReportMetric(peakMiB, fmt.Sprintf("peak-MiB@%d", count))
	}
	atMost(many/few, idle[many]/idle[few], "cpu-growth")
	atMost(many/few, peak[many]/peak[few], "memory-growth")

	var affected []*v1alpha1.CodedVolume
	for _, v := range w.volumes() {
		if slices.Contains(nodesOf(&v), "n0") {
			affected = append(affected, &v)
		}
	}
	w.kubelet.setDown("n0", true)
	var due time.Time
	w.eventually("a shard to be offline", func() bool {
		for _, shard := range w.refresh(affected[0]).Shards {
			if shard.OfflineSince != nil {
				due = shard.OfflineSince.Add(repairDelay)
			}
		}
		return !due.IsZero()
	})
	w.eventually("the first replacement", func() bool {
		var events corev1.EventList
		w.must(api.List(b.Context(), &events, client.InNamespace(userNamespace), client.MatchingFields{"reason": "Replacing"}))
		return len(events.Items) > 0
	})
	atMost(5, time.Since(due).Seconds(), "s-from-delay-to-repair")
	w.eventually("every repair", func() bool {
		return !slices.ContainsFunc(affected, func(v *v1alpha1.CodedVolume) bool {
			return w.refresh(v).Phase != v1alpha1.PhaseHealthy
		})
	})
	_, peakMiB := usage()
	atMost(500, peakMiB, "peak-MiB")
	b.ReportMetric(0, "ns/op")
}

func (w *world) volumes() []v1alpha1.CodedVolume {
	var volumes v1alpha1.CodedVolumeList
	w.must(api.List(w.Context(), &volumes))
	return volumes.Items
}

// awaitAllHealthy waits for every volume and its claim, and returns the volumes' resourceVersions.
func (w *world) awaitAllHealthy() map[string]string {
	for deadline := time.Now().Add(20 * patience); time.Now().Before(deadline); time.Sleep(10 * time.Second) {
		volumes, versions := w.volumes(), map[string]string{}
		for _, v := range volumes {
			if v.Status.Phase == v1alpha1.PhaseHealthy {
				versions[v.Name] = v.ResourceVersion
			}
		}
		var claims corev1.PersistentVolumeClaimList
		w.must(api.List(w.Context(), &claims))
		if len(versions) == len(volumes) && len(claims.Items) == len(volumes) {
			return versions
		}
	}
	w.Fatal("gave up waiting for every volume")
	return nil
}

// startManagerProcess replaces the world's manager, and returns a function that reads what it has used.
func (w *world) startManagerProcess() func() (cpuSeconds, peakMiB float64) {
	w.stopManager()
	sh := w.shell()
	options, err := yaml.Marshal(w.options)
	w.must(err)
	commands, err := builtCommands()
	w.must(err)
	cmd := exec.CommandContext(w.Context(), filepath.Join(commands, "codedvolume"),
		"manager", "--config", sh.file("manager.yaml", string(options)), "--health-address=0", "--metrics-address=0")
	cmd.Env = sh.env
	w.must(cmd.Start())
	w.Cleanup(func() { _ = cmd.Wait() })
	process, err := procfs.NewProc(cmd.Process.Pid)
	w.must(err)
	return func() (float64, float64) {
		stat, err := process.Stat()
		w.must(err)
		status, err := process.NewStatus()
		w.must(err)
		return stat.CPUTime(), float64(status.VmHWM) / (1 << 20)
	}
}
