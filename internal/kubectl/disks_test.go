package kubectl

import (
	"regexp"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

func expectLines(t *testing.T, text string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile("(?m)" + strings.ReplaceAll(pattern, " ", " +")).MatchString(text) {
			t.Errorf("nothing matches %s in:\n%s", pattern, text)
		}
	}
}

// addDisk gives a node a further disk of 100Gi, whose agent's pod is ready.
func (in *installation) addDisk(node, path, free string, tags ...string) *v1alpha1.DiskStatus {
	status := &in.storage[node].Status
	status.Disks = append(diskStatuses(in.storage[node]), v1alpha1.DiskStatus{
		Path: path, Tags: tags, Ready: true, AcceptsShards: true, Free: new(resource.MustParse(free)), Capacity: new(resource.MustParse("100Gi")),
	})
	in.pods[componentAgent] = append(in.pods[componentAgent], &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{Name: "agent-further", Annotations: map[string]string{v1alpha1.DiskAnnotation: path}},
		Spec:       corev1.PodSpec{NodeName: node}, Status: corev1.PodStatus{Conditions: []corev1.PodCondition{{Type: corev1.PodReady, Status: corev1.ConditionTrue}}},
	})
	return &status.Disks[len(status.Disks)-1]
}

func TestDoctorJudgesEachDisk(t *testing.T) {
	in := sound()
	sick := in.addDisk("a", "/mnt/sick", "50Gi", "nvme")
	sick.Ready, sick.AcceptsShards, sick.Reason, sick.Message = false, false, "DiskHung", "it hangs"
	in.silence("a")
	in.addDisk("a", "/mnt/well", "50Gi")
	in.addDisk("b", "/mnt/full", "1Gi", "nvme")
	in.addDisk("b", "/mnt/well", "50Gi")
	in.addDisk("c", "/mnt/well", "50Gi", "nvme")
	in.classes["c"].Parameters["diskSelector"] = "nvme"
	r := in.diagnose([]string{"a", "b", "c", "d"}, true)
	expectLines(t, r.text(), "^a ok ok ok FAILED ok$", "^b ok ok ok ok FAILED$", "^c ok ok ok ok ok$",
		"^a agent: disk /mnt/sick: it hangs\n remedy: .*agent-further", "^b space: disk /mnt/full: 1Gi of 100Gi is free",
		"needs 3 storage nodes with a disk tagged nvme, and 2 in all take new shards\n remedy: bring back, reopen or make room on a,")
	if failures := r.failures(); len(failures) != 3 {
		t.Errorf("these fail: %+v", failures)
	}
}

func TestBalanceComparesLikeDisksAndListsMoves(t *testing.T) {
	of := func(node, path string, promised int64, open bool, tags ...string) disk {
		return disk{Node: node, Path: path, Tags: tags, AcceptsShards: open, Shards: 2, PromisedBytes: &promised, CapacityBytes: new(int64(100))}
	}
	v := v1alpha1.CodedVolume{ObjectMeta: metav1.ObjectMeta{Namespace: "app", Name: "db"}}
	v.Status.Shards = []v1alpha1.Shard{
		{Index: 0, Node: "a", Path: "/x", Move: &v1alpha1.ShardMove{
			Node: "b", Reason: "Space", Stage: v1alpha1.MoveCopying, Message: "it is slow", Progress: &v1alpha1.MoveProgress{BytesCopied: 512, BytesTotal: 1024},
		}},
		{Index: 1, Node: "c", Path: "/y", FormerNodes: []string{"d"}, Move: &v1alpha1.ShardMove{Node: "c", Path: "/y", Reason: "Eviction", Stage: v1alpha1.MoveSwitching}},
	}
	v.Status.Conditions = []metav1.Condition{{Type: v1alpha1.ConditionMisplaced, Status: metav1.ConditionTrue, Message: "shard 2 cannot move"}}
	r := balanceOf([]disk{
		of("a", "/x", 40, true), of("b", "/x", 30, true), of("c", "/x", 0, false), of("a", "/y", 90, true, "nvme"), of("b", "/y", 90, true, "nvme"),
	}, []v1alpha1.CodedVolume{v})
	expectLines(t, r.text(), `^- 2 25% b:/x \(30.0%, 2 shards\) a:/x \(40.0%`, "^nvme 2 0% ",
		`^app/db 0 a:/x b Space Copying \[=+ \] 50% of 1Ki$`, "^app/db 1 d c:/y Eviction Switching -$", "^app/db#0: it is slow$", "^app/db: shard 2 cannot move$")
	if r.Imbalance < 0.249 || r.Imbalance > 0.251 {
		t.Errorf("the imbalance is %g", r.Imbalance)
	}
}
