package controllers

import (
	"fmt"
	"maps"
	"slices"
	"syscall"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// BenchmarkScale holds many volumes on 200 nodes. The agents are real and share the process,
// so its memory and CPU are upper bounds for the manager's. Run it with -benchtime 1x.
func BenchmarkScale(b *testing.B) {
	const nodes, quietFor, repairDelay = 200, 20 * time.Second, 10 * time.Second
	w := newWorld(b, nodes, func(w *world) {
		w.options.PollInterval, w.kubelet.pause, w.kubelet.bindsNothing = 0, 5*time.Second, true
	})
	made := 0
	for _, count := range []int{200, 2000} {
		for ; made < count; made++ {
			v := newVolume(fmt.Sprint("data-", made), 4, 2)
			v.Spec.RepairDelay.Duration = repairDelay
			w.must(api.Create(b.Context(), v))
		}
		before := w.awaitAllHealthy()
		cpu, _ := w.usage()
		time.Sleep(quietFor)
		cpuAfter, peakMiB := w.usage()
		if !maps.Equal(before, w.awaitAllHealthy()) {
			b.Errorf("with %d volumes, a quiet cluster was written to", count)
		}
		b.ReportMetric(100*(cpuAfter-cpu).Seconds()/quietFor.Seconds(), fmt.Sprintf("idle-cpu%%@%d", count))
		b.ReportMetric(float64(peakMiB), fmt.Sprintf("peak-MiB@%d", count))
	}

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
	b.ReportMetric(time.Since(due).Seconds(), "s-from-delay-to-repair")
	w.eventually("every repair", func() bool {
		return !slices.ContainsFunc(affected, func(v *v1alpha1.CodedVolume) bool {
			return w.refresh(v).Phase != v1alpha1.PhaseHealthy
		})
	})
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

func (w *world) usage() (cpu time.Duration, peakMiB int64) {
	var u syscall.Rusage
	w.must(syscall.Getrusage(syscall.RUSAGE_SELF, &u))
	return time.Duration(u.Utime.Nano() + u.Stime.Nano()), u.Maxrss >> 10
}
