package controllers

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

func volumeManifest(name string, spec ...string) string {
	return "apiVersion: codedvolume.io/v1alpha1\nkind: CodedVolume\nmetadata:\n  name: " + name + "\nspec:\n  " + strings.Join(spec, "\n  ") + "\n"
}

func asOnWindows(text string) string { return "\ufeff" + strings.ReplaceAll(text, "\n", "\r\n") }

func TestManifestsAsPeopleTypeThemWork(t *testing.T) {
	w := newWorld(t, 4)
	sh := w.shell()
	for name, tt := range map[string]struct {
		size  string
		save  func(string) string
		bytes int64
	}{
		"decimal":                {"1G", strings.Clone, 1_000_001_536},
		"binary":                 {`"0.5Gi"`, strings.Clone, 512 << 20},
		"odd":                    {"100000001", strings.Clone, 100_003_840},
		"windows":                {"64Mi", asOnWindows, 64 << 20},
		strings.Repeat("n", 253): {"64Mi", strings.Clone, 64 << 20},
	} {
		sh.run("kubectl apply -f " + sh.file("volume.yaml", tt.save(volumeManifest(name, "size: "+tt.size, "k: 2", "repairDelay: 1h"))))
		v := newVolume(name, 2, 2)
		w.awaitCondition(v, v1alpha1.ConditionReady, "Serving")
		w.awaitEvent(name, "Provisioned")
		var claim corev1.PersistentVolumeClaim
		w.get(userNamespace, name, &claim)
		log := w.attach(v, "n0")
		if log.Size() != tt.bytes || claim.Status.Phase != corev1.ClaimBound {
			t.Errorf("size %s gave %d bytes, and a claim that is %s", tt.size, log.Size(), claim.Status.Phase)
		}
		w.write(log, 0)
		w.verify(log, 0)
		sh.run("kubectl coded status "+name, "Healthy")
	}
}

func TestMistypedManifestsAreExplained(t *testing.T) {
	sh := (&world{TB: t}).shell()
	refuses := func(manifest string, patterns ...string) {
		t.Helper()
		sh.fail("kubectl apply --dry-run=server -f "+sh.file("volume.yaml", manifest), patterns...)
	}
	for _, size := range []string{"10GB", "10gi", "10 Gi", "10", "10m"} {
		refuses(volumeManifest("data", "size: "+size), `spec\.size: .*from 16Mi to 16Ti, such as 10Gi`)
	}
	refuses(volumeManifest("data", "size: 1.5"), `spec\.size .*must be of type integer,string`)
	for field, want := range map[string]string{
		`k: "4"`:             `spec\.k .*must be of type integer`,
		"k: 40":              "k from 2 to 14",
		"construction: long": `spec\.construction: .*"AccessOptimal", "Long", "ReedSolomon"`,
		"construction: Long": "Long takes r=3",
		"constrution: Long":  `unknown field "spec\.constrution"`,
		"fsType: XFS":        `spec\.fsType: .*"ext4", "xfs"`,
		"repairDelay: 5min":  `spec\.repairDelay: .*such as 30s`,
		"repairDelay: 300":   `spec\.repairDelay .*must be of type string`,
	} {
		refuses(volumeManifest("data", "size: 10Gi", field), want)
	}
	refuses(volumeManifest(strings.Repeat("n", 254), "size: 10Gi"), `metadata\.name: .*no more than 253`)
}

func TestStorageClassesAsPeopleTypeThem(t *testing.T) {
	w := newWorld(t, 5)
	sh := w.shell()
	for i, tt := range []struct{ parameters, want string }{
		{`k: "2", r: "3", construction: long`, "2+3 Long"},
		{`k: " 2 ", r: "1", construction: reedsolomon, fsType: EXT4`, "2+1 ReedSolomon"},
		{`k: "2", constrution: Long`, "parameter constrution: unknown: use k, r, construction"},
		{`k: four`, `parameter k: "four" is not a whole number`},
		{`k: "4", construction: Long`, "Long takes r=3 with k from 2 to 16"},
		{`k: "2", repairDelay: 5min`, "parameter repairDelay: \"5min\" is not a duration such as 30s"},
		{`k: "4"`, "needs 6 nodes"},
	} {
		manifest := "apiVersion: storage.k8s.io/v1\nkind: StorageClass\nmetadata: {name: typed}\nprovisioner: codedvolume.io\nparameters: {" + tt.parameters + "}\n"
		class := fromJSON[storagev1.StorageClass](sh, "kubectl apply --dry-run=server -o json -f "+sh.file("class.yaml", asOnWindows(manifest)))
		v := newVolume(fmt.Sprint("pvc-", i), 0, 0)
		v.Namespace = operatorNamespace
		response, err := w.driver.CreateVolume(t.Context(), &csipb.CreateVolumeRequest{
			Name: v.Name, Parameters: class.Parameters, VolumeCapabilities: []*csipb.VolumeCapability{mountAccess},
			CapacityRange: &csipb.CapacityRange{RequiredBytes: 100_000_001},
		})
		if err != nil {
			w.contains(err.Error(), tt.want)
			continue
		}
		w.contains(w.refresh(v).Code, tt.want)
		if got := response.GetVolume().GetCapacityBytes(); got != 100_003_840 {
			t.Errorf("%s: the capacity is %d", tt.parameters, got)
		}
	}
}

func TestExamplesAreAccepted(t *testing.T) {
	sh := (&world{TB: t}).shell()
	for _, name := range []string{"volume.yaml", "postgresql.yaml"} {
		sh.run("kubectl apply --dry-run=server --warnings-as-errors -f "+filepath.Join("examples", name), `\.apps/.* created`)
	}
}

func TestTheChartsSwitchesGiveValidManifests(t *testing.T) {
	sh := (&world{TB: t}).shell()
	const render = "helm template codedvolume charts/codedvolume --kube-version 1.37.0 --namespace " + operatorNamespace
	text := sh.run(render+" --set networkPolicy.enabled=true,failover.enabled=false,snapshots.enabled=false", "failover: false")
	if strings.Contains(text, "csi-snapshotter") {
		t.Error("the snapshotter cannot be turned off")
	}
	sh.run("kubectl apply --server-side --force-conflicts --dry-run=server -f "+sh.file("chart.yaml", text), "^networkpolicy.*/codedvolume-agents")
	sh.run(render+" --api-versions snapshot.storage.k8s.io/v1/VolumeSnapshotClass", "^kind: VolumeSnapshotClass")
}
