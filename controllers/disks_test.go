package controllers

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/agent/vfs"
	"github.com/codedvolume/codedvolume/internal/manager/placement"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/test/process/rig"
)

// dirOf is where the kubelet finds a node's directory.
func (k *kubelet) dirOf(place policy.Place) string {
	if place.Path() == "" {
		return filepath.Join(k.dir, place.Node())
	}
	return filepath.Join(k.dir, "root of "+place.Node(), place.Path())
}

// lacksDir reports whether a pod would wait for its directory to exist.
func (k *kubelet) lacksDir(pod *corev1.Pod) bool {
	_, err := os.Stat(k.dirOf(agentPlace(pod)))
	return err != nil && *pod.Spec.Volumes[0].HostPath.Type == corev1.HostPathDirectory
}

// addresseeOf is the disk that an agent's arguments name.
func addresseeOf(pod *corev1.Pod) policy.Place {
	flag := func(name string) string {
		if args := pod.Spec.Containers[0].Args; slices.Contains(args, name) {
			return args[slices.Index(args, name)+1]
		}
		return ""
	}
	return placement.PlaceOf(flag("--node-name"), flag("--host-path"))
}

// reportLockout shows an agent that cannot have its directory as a kubelet would. It returns any other error.
func reportLockout(ctx context.Context, pod *corev1.Pod, cause error) error {
	if !errors.Is(cause, vfs.ErrLocked) {
		return cause
	}
	pod.Status.Phase, pod.Status.Conditions = corev1.PodRunning, nil
	pod.Status.ContainerStatuses = []corev1.ContainerStatus{{Name: agentComponent, LastTerminationState: corev1.ContainerState{
		Terminated: &corev1.ContainerStateTerminated{ExitCode: 1, Message: cause.Error()},
	}}}
	return api.Status().Update(ctx, pod)
}

func (w *world) setDisks(node string, disks ...v1alpha1.Disk) {
	w.Helper()
	list, err := json.Marshal(disks)
	w.must(err)
	w.patch(w.storageNode(node), `{"spec":{"disks":%s}}`, list)
}

// addDisk gives a node one further disk with a tag, in a plain directory unless something is mounted there.
func (w *world) addDisk(place policy.Place, tag string) {
	w.Helper()
	w.must(os.MkdirAll(w.kubelet.dirOf(place), 0o700))
	w.setDisks(place.Node(), append(w.storageNode(place.Node()).Spec.Disks, v1alpha1.Disk{Path: place.Path(), Tags: []string{tag}})...)
}

// diskStatus returns the zero value if the status has no such disk.
func (w *world) diskStatus(place policy.Place) v1alpha1.DiskStatus {
	for _, disk := range w.storageNode(place.Node()).Status.Disks {
		if disk.Path == place.Path() || disk.DataDir && place.Path() == "" {
			return disk
		}
	}
	return v1alpha1.DiskStatus{}
}

func (w *world) awaitDisks(reason string, places ...policy.Place) (message string) {
	w.Helper()
	for _, place := range places {
		w.eventually(fmt.Sprintf("disk %s to have the reason %s", place, reason), func() bool {
			status := w.diskStatus(place)
			message = status.Message
			return status.Reason == reason
		})
	}
	return message
}

func (w *world) awaitDiskGone(place policy.Place) {
	w.Helper()
	w.eventually(fmt.Sprint(place, " and its agent to go"), func() bool { return w.diskStatus(place).Path == "" && w.agentPod(string(place)) == nil })
}

// awaitPlaces waits until a volume is whole on just these disks.
func (w *world) awaitPlaces(v *v1alpha1.CodedVolume, places ...policy.Place) {
	w.Helper()
	slices.Sort(places)
	w.eventually(fmt.Sprint(v.Name, " to be on ", places), func() bool {
		return w.refresh(v).Phase == v1alpha1.PhaseHealthy && slices.Equal(slices.Sorted(slices.Values(placesOf(v))), places)
	})
}

func taggedVolume(name string, k, r int32, tag string) *v1alpha1.CodedVolume {
	v := newVolume(name, k, r)
	v.Spec.DiskSelector = []string{tag}
	return v
}

func TestADiskIsAddedFailsAndIsRemoved(t *testing.T) {
	const sick, second, third policy.Place = "n0:/mnt/a", "n0:/mnt/b", "n0:/mnt/c"
	w := newWorld(t, 3)
	dataDirAgent := w.agentPod("n0")
	old := w.create(newVolume("old", 2, 1))
	v := taggedVolume("data", 2, 1, "fast")
	w.must(api.Create(t.Context(), v))
	w.contains(w.awaitCondition(v, v1alpha1.ConditionReady, "TooFewNodes"), "a disk tagged fast, and 0 qualify: tag more disks")

	disk := rig.NewDisk(w, 256<<20).Mount(w.kubelet.dirOf(sick))
	w.addDisk(sick, "fast")
	w.addDisk("n1:/mnt/a", "fast")
	w.setDisks("n2", v1alpha1.Disk{Path: w.options.Agent.DataDir, Tags: []string{"fast"}})
	w.awaitPlaces(v, sick, "n1:/mnt/a", "n2")
	log := w.attach(v, "n1")
	w.write(log, 0)
	w.eventually("the node's totals", func() bool {
		status := w.storageNode("n0").Status
		return status.Shards == 2 && status.Capacity.Cmp(*plus(status.Disks[0].Capacity, status.Disks[1].Capacity)) == 0
	})

	// There is no spare node, so the shard is rebuilt on another disk of its own.
	w.eventually("the disk to be remembered", func() bool { return w.agentPod(string(sick)).Annotations[lastDiskAnnotation] != "" })
	w.kubelet.setPaused(true)
	failed := w.agentPod(string(sick))
	w.must(api.Delete(t.Context(), failed))
	w.eventually("its agent to stop", func() bool { return w.kubelet.process(failed.UID) == nil })
	disk.Unmount()
	w.kubelet.setPaused(false)
	w.contains(w.awaitNode("n0", "DiskMissing"), "1 of 2 disks are ready; /mnt/a: ")
	w.awaitMetric(`codedvolume_disk_trouble{node="n0",path="/mnt/a",reason="DiskMissing"}`, 1)
	if status := w.storageNode("n0").Status; status.Capacity.Cmp(*status.Disks[0].Capacity) != 0 || !*status.AcceptsShards {
		t.Errorf("with one good disk the node has %+v", status)
	}
	w.addDisk(second, "fast")
	w.setDisks("n0", v1alpha1.Disk{Path: second.Path(), Tags: []string{"fast"}})
	w.awaitPlaces(v, second, "n1:/mnt/a", "n2")
	w.awaitDiskGone(sick)
	w.awaitNode("n0", agentAnswers)
	w.write(log, 1)

	// A disk that works stays until another has its shard.
	w.setDisks("n0")
	w.awaitCondition(v, v1alpha1.ConditionRedundant, "NoSpareNode")
	w.consistently("the disk serves on", func() bool { return w.diskStatus(second).Ready && w.diskStatus(second).Shards == 1 })
	w.addDisk(third, "fast")
	w.awaitPlaces(v, third, "n1:/mnt/a", "n2")
	w.awaitDiskGone(second)
	if _, err := os.Stat(filepath.Join(w.kubelet.dirOf(second), v.Status.VolumeID)); err == nil {
		t.Error("the removed disk still has its shard")
	}

	w.setDisks("n2", v1alpha1.Disk{Path: w.options.Agent.DataDir, Evict: true})
	w.addDisk("n2:/mnt/a", "fast")
	w.awaitPlaces(v, third, "n1:/mnt/a", "n2:/mnt/a")
	w.awaitPlaces(old, "n0", "n1", "n2:/mnt/a")
	if !w.exists(dataDirAgent) {
		t.Error("the dataDir's agent was restarted")
	}
	w.verifyWithout(v, []int{slices.Index(currentNodes(v), "n1")}, 0, 1)
}

func TestBadDisksStopNoOthers(t *testing.T) {
	const good, absent, link, clone, nested policy.Place = "n0:/mnt/good", "n0:/mnt/absent", "n0:/mnt/link", "n1:/mnt/clone", "n0:/mnt/good/more"
	w := newWorld(t, 3)
	for _, place := range []policy.Place{good, "n1:/mnt/good", "n2:/mnt/good"} {
		w.addDisk(place, "good")
	}
	v := w.create(taggedVolume("data", 2, 1, "good"))
	w.restartWith(func() { w.must(os.CopyFS(w.kubelet.dirOf(clone), os.DirFS(w.kubelet.dirOf(good)))) }, "n0")
	w.write(w.attach(v, "n2"), 0)
	w.awaitPhase(v, v1alpha1.PhaseHealthy)
	w.detach(v)
	w.eventually("the disk to be in use", func() bool { return w.diskStatus(good).Shards == 1 })

	inDataDir := placement.PlaceOf("n0", w.options.Agent.DataDir+"/more")
	w.must(os.Symlink(w.kubelet.dirOf(good), w.kubelet.dirOf(link)))
	w.setDisks("n0", v1alpha1.Disk{Path: nested.Path()}, v1alpha1.Disk{Path: absent.Path()}, v1alpha1.Disk{Path: link.Path()},
		v1alpha1.Disk{Path: inDataDir.Path()}, v1alpha1.Disk{Path: good.Path(), Tags: []string{"good"}})
	w.addDisk(clone, "good")
	w.contains(w.awaitDisks(pathOverlaps, inDataDir, nested), "lies within the disk /mnt/good")
	w.awaitDisks(directoryInUse, link)
	w.contains(w.awaitDisks(agentNotRunning, absent), "only if /mnt/absent exists")
	w.contains(w.awaitDisks("DiskCloned", clone), "the disk ID of n0:/mnt/good")
	w.awaitEvent("n1", "DiskCloned")
	if status := w.storageNode("n0").Status; status.Capacity.Cmp(*status.Disks[0].Capacity) != 0 || w.diskStatus(good).SharesFilesystemWith != status.DataDir {
		t.Errorf("two directories of one filesystem have %+v", status)
	}
	w.awaitPlaces(w.create(taggedVolume("more", 2, 1, "good")), good, "n1:/mnt/good", "n2:/mnt/good")

	w.setDisks("n0", v1alpha1.Disk{Path: good.Path(), Tags: []string{"good"}})
	for _, place := range []policy.Place{absent, link, nested, inDataDir} {
		w.awaitDiskGone(place)
	}
	w.awaitNode("n0", agentAnswers)
	w.kubelet.setDown("n0", true)
	w.awaitPhase(v, v1alpha1.PhaseDegraded)
	w.consistently("the copy does not stand in for a disk that is silent", func() bool {
		w.refresh(v)
		return slices.Contains(placesOf(v), good) && w.diskStatus(clone).Reason == "DiskCloned"
	})
	w.verify(w.attach(v, "n2"), 0)
}

func TestADiskBringsItsShardsToAnotherPathOrNode(t *testing.T) {
	const first, renamed, carried policy.Place = "n0:/mnt/a", "n0:/mnt/b", "n1:/mnt/b"
	w := newWorld(t, 3)
	for _, place := range []policy.Place{first, "n1:/mnt/a", "n2:/mnt/a"} {
		w.addDisk(place, "fast")
	}
	v := w.create(taggedVolume("data", 2, 1, "fast"))
	w.write(w.attach(v, "n2"), 0)

	// The agent at the old path still has the directory, as a container would.
	w.must(os.Symlink(w.kubelet.dirOf(first), w.kubelet.dirOf(renamed)))
	w.setDisks("n0", v1alpha1.Disk{Path: renamed.Path(), Tags: []string{"fast"}})
	w.awaitPlaces(v, renamed, "n1:/mnt/a", "n2:/mnt/a")
	w.awaitDiskGone(first)

	w.restartWith(func() {
		w.must(os.Rename(w.kubelet.dirOf(first), w.kubelet.dirOf(carried)))
		w.addDisk(carried, "fast")
	}, "n0")
	w.awaitPlaces(v, carried, "n1:/mnt/a", "n2:/mnt/a")
	w.contains(w.awaitCondition(v, v1alpha1.ConditionSpread, "SharedNode"), "node n1")
	w.awaitCondition(v, v1alpha1.ConditionRedundant, "NoSpareNode")
	if last := v.Status.LastRepair; last != nil && last.BytesRebuilt >= dataBytes/2 {
		t.Errorf("no shard was lost, and yet: %+v", last)
	}
	w.eventually("the node to be held", func() bool { return w.evictable(string(carried), "n1:/mnt/a") == "" })

	w.addDisk("n0:/mnt/c", "fast")
	w.awaitCondition(v, v1alpha1.ConditionSpread, "Spread")
	w.eventually("the shard to have moved", func() bool { return w.refresh(v).Phase == v1alpha1.PhaseHealthy && len(placesOf(v)) == 3 })
	w.verifyWithout(v, []int{slices.Index(currentNodes(v), "n2")}, 0)
}

func TestTwoNodesWithSeveralDisksAreDrainedInTurn(t *testing.T) {
	w := newWorld(t, 4)
	var agents [2][]string
	for _, tag := range []string{"a", "b"} {
		for i := range 4 {
			place := placement.PlaceOf(fmt.Sprint("n", i), "/mnt/"+tag)
			if w.addDisk(place, tag); i < len(agents) {
				agents[i] = append(agents[i], string(place))
			}
		}
		w.create(taggedVolume(tag, 2, 2, tag))
	}
	w.cordon(true, "n0", "n1")
	w.eventually("the first agent to go", func() bool { return w.evictable(agents[0][0]) != "" && w.evict(agents[0][0]) })
	// The other node's second disk shares no volume with that one. Were it to go, neither drain could end.
	w.consistently("the other node is held", func() bool { return w.evictable(agents[1]...) == "" })
	for _, agent := range append(agents[0], "n0") {
		w.eventually("the eviction of "+agent, func() bool {
			w.countBudgets()
			return w.agentPod(agent) == nil || w.evict(agent)
		})
	}
	w.awaitDrainBlocked("n1", "has 3 of 4 shards ready")
	w.cordon(false, "n0")
	w.eventually("the other node's turn", func() bool { return w.evictable(agents[1]...) == strings.Join(agents[1], " ") })
}

func TestSchemaChecksDisks(t *testing.T) {
	const unclean, system = "must be an absolute directory", "the system's directories"
	check := func(want string, disks ...v1alpha1.Disk) {
		t.Helper()
		node := &v1alpha1.StorageNode{ObjectMeta: metav1.ObjectMeta{Name: "typed"}, Spec: v1alpha1.StorageNodeSpec{Disks: disks}}
		checkRefusal(t, fmt.Sprint(disks), api.Create(t.Context(), node, client.DryRunAll), want)
	}
	for want, paths := range map[string][]string{
		"":      {"/mnt/nvme1", "/mnt", "/var/lib/codedvolume", "/var/lib/kubelet-shards", "/usr/local/shards", "/devices/a.b", "/mnt/pci-0000:00:1f.2"},
		unclean: {"", "/", "mnt/a", "/mnt/a/", "/mnt//a", "/mnt/../etc", "/mnt/.", "/mnt/a b", "/mnt/$(HOME)", "/mnt/a\n"},
		system:  {"/etc", "/dev/sdb", "/proc/1/root", "/var", "/var/lib/kubelet", "/var/lib/kubelet/pki", "/var/lib/etcd/member", "/var/lib/containerd/x", "/var/lib/docker/x", "/var/run/a", "/usr/bin"},
		"255":   {"/" + strings.Repeat("a", 255)},
	} {
		for _, path := range paths {
			check(want, v1alpha1.Disk{Path: path})
		}
	}
	var disks []v1alpha1.Disk
	var tags []string
	for i := range 33 {
		disks, tags = append(disks, v1alpha1.Disk{Path: fmt.Sprint("/mnt/", i)}), append(tags, fmt.Sprint("t", i))
	}
	check("", disks[:32]...)
	check("at most 32", disks...)
	check("Duplicate", disks[0], disks[0])
	check("at most 16", v1alpha1.Disk{Path: "/mnt/a", Tags: tags})
	check("should match", v1alpha1.Disk{Path: "/mnt/a", Tags: []string{"ssd,nvme"}})
	checkRefusal(t, "an empty tag", api.Create(t.Context(), typed(t, `size: 1Gi, diskSelector: [""]`), client.DryRunAll), "should match")
}
