package controllers

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

func TestKubectlShowsVolumes(t *testing.T) {
	w := newWorld(t, 4)
	sh := w.shell()
	sh.run("kubectl coded status", "Namespace default has no CodedVolumes")
	sh.run("kubectl coded status -o json", `"volumes": \[\]`)

	v := newVolume("data", 2, 2)
	w.must(api.Create(t.Context(), v))
	sh.run("kubectl wait cv/data --for=condition=Ready --timeout=80s", "condition met")
	w.awaitPhase(v, v1alpha1.PhaseHealthy)
	w.attach(v, "n1")
	sh.run("kubectl get cv", "^NAME CODE SIZE PHASE SHARDS NODE CLAIM AGE$", `^data 2\+2 AccessOptimal 64Mi Healthy 4/4 n1 default/data \d+`)
	sh.run("kubectl explain cv.spec.construction", "ReedSolomon", "the family of the code")

	nodes := currentNodes(v)
	sh.run("kubectl coded status", `^default/data 2\+2 AccessOptimal 64Mi Healthy 2 \(1 for writes\) n1$`, "^"+nodes[3]+" default/data#3$")
	for lost, want := range []string{`Degraded 1 \(0 for writes\)`, `Degraded 0 \(writes wait\)`, `Unavailable 0 \(needs 1 back\)`} {
		w.kubelet.setDown(nodes[lost], true)
		w.eventually("the shard to be offline", func() bool { return w.refresh(v).Shards[lost].State == v1alpha1.ShardOffline })
		sh.run("kubectl coded status data", want, fmt.Sprintf(`^%s default/data#%d \(Offline\)$`, nodes[lost], lost), "^default/data: .*shard 0 on")
	}
	sh.run("kubectl coded status -A -o yaml", "andRead: -1", "phase: Unavailable")
	sh.run("kubectl coded repairs", "^default/data 2 "+nodes[2]+" - waiting")

	w.must(api.Create(t.Context(), newVolume("wide", 4, 2)))
	sh.run("kubectl wait cv/wide --for=jsonpath={.status.phase}=Pending --timeout=80s")
	sh.run("kubectl coded status wide", "Pending - -$", "^default/wide: .*needs 6 nodes")
	sh.fail("kubectl coded scrub wide", "no shards to scrub yet")
}

func TestPluginNamesTheCauseOfAnError(t *testing.T) {
	sh := (&world{TB: t}).shell()
	for line, want := range map[string]string{
		"status nope":                    "namespace default has no CodedVolume or PVC named nope",
		"status nope -A":                 "not both",
		"status -o wide":                 "use json or yaml",
		"status --context nope":          `context "nope" does not exist`,
		"status --kubeconfig /dev/null":  "no cluster is configured",
		"status --as nobody":             `"nobody" cannot list resource "codedvolumes"`,
		"repairs --watch --as nobody":    `"nobody" cannot list resource "codedvolumes"`,
		"stauts":                         `Did you mean this\?\s+status`,
		"scrub":                          "give one NAME; usage: kubectl coded scrub NAME",
		"backup crate":                   `unknown command "crate"`,
		"backup create":                  "give one CLAIM",
		"backup create nope":             "namespace default has no PVC named nope",
		"backup list nope -A":            "not both",
		"backup verify nope":             "namespace default has no VolumeBackup named nope",
		"evict nope":                     "nope is not a storage node",
		"doctor --operator-namespace no": "namespace no has no pod of CodedVolume",
	} {
		sh.fail("kubectl coded "+line, want)
	}
}

func TestPluginWatchesARepair(t *testing.T) {
	w := newWorld(t, 6)
	sh := w.shell()
	v := w.create(newVolume("data", 4, 2))
	log := w.attach(v, "n0")
	for seed := range byte(12) {
		w.write(log, seed)
	}
	w.detach(v)
	sh.run("kubectl coded repairs", "There are no repairs")

	watch := sh.command("kubectl coded repairs --watch -o json")
	stream, err := watch.StdoutPipe()
	w.must(err)
	w.must(watch.Start())
	home := v.Status.Shards[1].Node
	w.kubelet.setRepairRate(4 << 20)
	w.kubelet.setDown(home, true)
	w.must(os.RemoveAll(filepath.Join(w.kubelet.dir, home)))
	w.kubelet.setDown(home, false)

	type repair struct {
		State, Method, Node                               string
		BytesRebuilt, BytesTotal, BytesSaved, SecondsLeft int64
	}
	const shardBytes = 12 * dataBytes / 4
	var last repair
	midway := false
	for decoder := json.NewDecoder(stream); last.State != "Done"; {
		var report struct{ Repairs []repair }
		w.must(decoder.Decode(&report))
		if len(report.Repairs) == 0 {
			continue
		}
		last = report.Repairs[0]
		t.Logf("%+v", last)
		if last.State == "Running" && last.SecondsLeft > 0 {
			midway = true
			if last.BytesTotal < shardBytes || last.BytesTotal > 2*shardBytes || last.BytesRebuilt == 0 {
				t.Errorf("midway through %d bytes: %+v", shardBytes, last)
			}
		}
	}
	if !midway || last.Method != "MSR" || last.Node != home || last.BytesRebuilt < shardBytes || last.BytesSaved < last.BytesRebuilt {
		t.Errorf("seen midway: %t; at the end: %+v", midway, last)
	}
	w.must(watch.Process.Signal(os.Interrupt))
	w.must(watch.Wait())

	w.awaitRepair(v, 1, home)
	sh.run("kubectl coded repairs data", `^default/data 1 `+home+` MSR done .* \(3\d%\)$`)
	if slices.ContainsFunc(v.Status.Shards, func(s v1alpha1.Shard) bool { return s.Progress != nil }) {
		t.Errorf("a whole volume shows progress: %+v", v.Status.Shards)
	}
}

// rot flips a byte in the middle of the largest file on a node.
func (w *world) rot(node string) {
	var largest string
	var size int64
	w.must(filepath.Walk(filepath.Join(w.kubelet.dir, node), func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().IsRegular() && info.Size() > size {
			largest, size = path, info.Size()
		}
		return err
	}))
	file, err := os.OpenFile(largest, os.O_RDWR, 0)
	w.must(err)
	defer file.Close()
	var b [1]byte
	_, err = file.ReadAt(b[:], dataBytes/4)
	w.must(err)
	_, err = file.WriteAt([]byte{^b[0]}, dataBytes/4)
	w.must(err)
}

func TestPluginScrubs(t *testing.T) {
	w := newWorld(t, 4)
	sh := w.shell()
	v := w.create(newVolume("data", 2, 2))
	w.write(w.attach(v, "n0"), 0)
	w.detach(v)
	w.eventually("the engine to stop", func() bool {
		return !strings.Contains(sh.run("kubectl get pods -n codedvolume-system -o name"), "engine")
	})
	nodes := currentNodes(v)
	results := func() string {
		return fmt.Sprint(fromJSON[struct{ Shards []struct{ Result string } }](sh, "kubectl coded scrub data -o json").Shards)
	}
	const sound = "[{Sound} {Sound} {Sound} {Sound}]"
	w.contains(results(), sound)

	w.rot(nodes[2])
	sh.run("kubectl coded scrub data", "^0 "+nodes[0]+" Sound$", "^2 "+nodes[2]+" Damaged$", "Check the disk")
	w.awaitRepair(v, 2, nodes[2])
	w.contains(results(), sound)

	w.stopManager()
	sh.run("kubectl coded scrub data --wait=false", "4 of 4 shards are left")
	sh.fail("kubectl coded scrub data --timeout 1s", "stopped waiting .* the scrub goes on")
	w.startManager()
	w.eventually("the next manager to scrub", func() bool {
		scrub := w.refresh(v).Scrub
		return scrub.Request == v.Annotations[v1alpha1.ScrubAnnotation] && scrub.CompletionTime != nil
	})
	w.contains(fmt.Sprint(v.Status.Scrub.Results), "[Sound Sound Sound Sound]")

	w.verifyWithout(v, []int{0}, 0)
	w.eventually("the shard to be offline", func() bool { return w.refresh(v).Shards[0].State == v1alpha1.ShardOffline })
	sh.fail("kubectl coded scrub data", "^0 "+nodes[0]+" Unchecked$", `shards \[0\] of default/data were not checked`)
}

func TestPluginEvicts(t *testing.T) {
	w := newWorld(t, 4)
	sh := w.shell()
	v := w.create(newVolume("data", 2, 2))
	home := v.Status.Shards[1].Node
	w.write(w.attach(v, "n0"), 0)

	sh.run("kubectl coded evict --wait=false "+home, "shards left: 1")
	w.awaitCondition(v, v1alpha1.ConditionRedundant, "NoSpareNode")
	sh.fail("kubectl coded evict --timeout 3s "+home, "default/data#1: waiting: .*shard 1 needs", "the eviction goes on")
	sh.run("kubectl coded evict --cancel "+home, "may keep shards again")
	if w.storageNode(home).Spec.Evict {
		t.Error("the eviction was not cancelled")
	}

	w.addNode("n4")
	lines := strings.Split(sh.run("kubectl coded evict "+home, "no volume needs node "+home), "\n")
	if len(slices.Compact(slices.Sorted(slices.Values(lines)))) != len(lines) {
		t.Errorf("into a pipe, it repeated itself: %q", lines)
	}
	if w.refresh(v).Shards[1].Node != "n4" || slices.Contains(nodesOf(v), home) {
		t.Errorf("after the eviction: %+v", v.Status.Shards)
	}
	w.verifyWithout(v, []int{0, 2}, 0)
}
