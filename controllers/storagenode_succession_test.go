package controllers

import (
	"os"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/agent/vfs"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

func TestWhatARemovedDiskWaitsFor(t *testing.T) {
	now := time.Now()
	aged := func(age time.Duration) *corev1.Pod {
		return &corev1.Pod{ObjectMeta: metav1.ObjectMeta{CreationTimestamp: metav1.NewTime(now.Add(-age))}}
	}
	ready := func() *corev1.Pod { return &corev1.Pod{Status: corev1.PodStatus{Conditions: readyConditions}} }
	locked := aged(time.Hour)
	locked.Status.ContainerStatuses = []corev1.ContainerStatus{{Name: agentComponent, State: corev1.ContainerState{
		Terminated: &corev1.ContainerStateTerminated{Message: vfs.ErrLocked.Error()},
	}}}
	condition := func(status corev1.ConditionStatus, age time.Duration) func(*nodeView) {
		return func(n *nodeView) {
			n.node.Status.Conditions = []corev1.NodeCondition{{Type: corev1.NodeReady, Status: status, LastTransitionTime: metav1.NewTime(now.Add(-age))}}
		}
	}
	seen := func(n *nodeView) { n.disks[1].last.DiskID = "1" }
	type verdict struct{ empties, inTheWay, givesWay bool }
	for name, tt := range map[string]struct {
		old, listed *corev1.Pod
		change      func(*nodeView)
		want        verdict
	}{
		"the new agent does not start": {ready(), aged(time.Hour), nil, verdict{empties: true}},
		"the node is drained":          {nil, nil, func(n *nodeView) { n.node.Spec.Unschedulable = true }, verdict{}},
		"the node is unreachable":      {ready(), aged(time.Hour), condition(corev1.ConditionUnknown, time.Hour), verdict{}},
		"the node is just back":        {ready(), aged(time.Hour), condition(corev1.ConditionTrue, time.Minute), verdict{}},
		"the node is just uncordoned":  {nil, nil, nil, verdict{givesWay: true}},
		"the new pod is young":         {ready(), aged(time.Minute), nil, verdict{}},
		"an older pod is locked out":   {ready(), locked, seen, verdict{inTheWay: true}},
		"and has been started anew":    {nil, aged(time.Minute), seen, verdict{givesWay: true}},
		"in vain":                      {nil, locked, seen, verdict{empties: true}},
		"which is not tried again": {ready(), locked, func(n *nodeView) {
			n.disks[2].pod.Annotations = map[string]string{gaveWayAnnotation: n.listing()}
		}, verdict{empties: true}},
	} {
		n := &nodeView{storage: &v1alpha1.StorageNode{}, node: node("a"), survey: policy.Survey{"a": {}}, disks: []diskView{
			{place: "a", pod: ready()},
			{place: "a:/new", pod: tt.listed, last: v1alpha1.DiskStatus{Since: new(metav1.NewTime(now.Add(-time.Hour)))}},
			{place: "a:/old", pod: tt.old, removing: true},
		}}
		if tt.change != nil {
			tt.change(n)
		}
		old := &n.disks[2]
		if got := (verdict{n.describe(&AgentOptions{}, now).Further["/old"].Evicting, n.standsInTheWay(old), n.givesWay(old, now)}); got != tt.want {
			t.Errorf("%s: got %+v, want %+v", name, got, tt.want)
		}
	}
}

func TestAPathIsRenamedOnEveryNodeAtOnce(t *testing.T) {
	w := newWorld(t, 3)
	old, renamed := []policy.Place{"n0:/mnt/a", "n1:/mnt/a", "n2:/mnt/a"}, []policy.Place{"n0:/mnt/b", "n1:/mnt/b", "n2:/mnt/b"}
	for i, place := range old {
		w.addDisk(place, "fast")
		w.must(os.Symlink(w.kubelet.dirOf(place), w.kubelet.dirOf(renamed[i])))
	}
	v := w.create(taggedVolume("data", 2, 1, "fast"))
	for i, place := range old {
		w.setDisks(place.Node(), v1alpha1.Disk{Path: place.Path(), Tags: []string{"fast"}}, v1alpha1.Disk{Path: renamed[i].Path(), Tags: []string{"fast"}})
	}
	w.awaitDisks(directoryInUse, renamed...)

	// No agent starts, so the first to stop stays away.
	w.kubelet.setPaused(true)
	for _, place := range renamed {
		w.setDisks(place.Node(), v1alpha1.Disk{Path: place.Path(), Tags: []string{"fast"}})
	}
	serving := func() (agents int) {
		for _, place := range old {
			if pod := w.agentPod(string(place)); pod != nil && podReady(pod) {
				agents++
			}
		}
		return agents
	}
	w.eventually("an agent to give way", func() bool { return serving() < 3 })
	w.consistently("the others wait", func() bool { return serving() == 2 })
	w.kubelet.setPaused(false)
	w.awaitPlaces(v, renamed...)
	for _, place := range old {
		w.awaitDiskGone(place)
	}
}

func TestAStorageNodeThatIsMadeAnewKeepsItsDisks(t *testing.T) {
	const lost policy.Place = "n0:/mnt/a"
	w := newWorld(t, 3)
	places := []policy.Place{lost, "n1:/mnt/a", "n2:/mnt/a"}
	for _, place := range places {
		w.addDisk(place, "fast")
	}
	v := w.create(taggedVolume("data", 2, 1, "fast"))
	w.stopManager()
	w.must(api.Delete(t.Context(), w.storageNode("n0")))
	w.must(api.Delete(t.Context(), w.agentPod(string(lost))))
	w.must(api.Create(t.Context(), &v1alpha1.StorageNode{ObjectMeta: metav1.ObjectMeta{Name: "n0"}}))
	w.addDisk("n0:/mnt/spare", "fast")
	w.startManager()
	w.contains(w.awaitDisks(agentAnswers, "n0:/mnt/spare", lost), "list it again")
	w.awaitPlaces(v, places...)
	w.consistently("the shard stays, and counts", func() bool {
		status := w.diskStatus(lost)
		return status.Unlisted && !status.Removing && w.storageNode("n0").Status.Shards == 1
	})

	w.addDisk(lost, "fast")
	w.eventually("the disk to be listed", func() bool { return !w.diskStatus(lost).Unlisted })
	w.setDisks("n0", v1alpha1.Disk{Path: "/mnt/spare", Tags: []string{"fast"}})
	w.awaitDiskGone(lost)
}
