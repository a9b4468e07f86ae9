package controllers

import (
	"fmt"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

// typed is a manifest as a person would type it.
func typed(t *testing.T, spec string) *unstructured.Unstructured {
	t.Helper()
	obj := &unstructured.Unstructured{}
	text := "{apiVersion: codedvolume.io/v1alpha1, kind: CodedVolume, metadata: {namespace: default, name: typed}, spec: {" + spec + "}}"
	if err := yaml.Unmarshal([]byte(text), obj); err != nil {
		t.Fatal(err)
	}
	return obj
}

func checkRefusal(t *testing.T, input string, err error, want string) {
	t.Helper()
	if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
		t.Errorf("%s: error = %v, want %q", input, err, want)
	}
}

func TestSchemaAllowsExactlyTheCodesThatExist(t *testing.T) {
	for _, construction := range []msrcode.Construction{msrcode.AccessOptimal, msrcode.Long, msrcode.ReedSolomon} {
		for _, k := range []int{0, 1, 2, 12, 13, 14, 15, 16, 17} {
			for r := range 6 {
				spec, want := fmt.Sprintf("size: 1Gi, construction: %s, k: %d, r: %d", construction, k, r), ""
				asked := v1alpha1.CodedVolumeSpec{R: int32(r), Construction: v1alpha1.Construction(construction)}
				if (msrcode.Params{K: k, R: r, Construction: msrcode.Construction(asked.CodeConstruction())}).Validate() != nil {
					want = "Long takes r=3 with k from 2 to 16"
				}
				checkRefusal(t, spec, api.Create(t.Context(), typed(t, spec), client.DryRunAll), want)
			}
		}
	}
}

func TestSchemaChecksLimits(t *testing.T) {
	for limits, want := range map[string]string{
		"iops: 2000, bytesPerSecond: 100Mi": "",
		"iops: 10":                          "",
		"bytesPerSecond: 1048576":           "",
		"":                                  "",
		"iops: 9":                           "greater than or equal to 10",
		"bytesPerSecond: 100":               "from 1Mi to 1Ti",
		"bytesPerSecond: 100m":              "from 1Mi to 1Ti",
		"bytesPerSecond: 2Ti":               "from 1Mi to 1Ti",
		"bytesPerSecond: 100MB":             "spec.limits.bytesPerSecond",
	} {
		checkRefusal(t, limits, api.Create(t.Context(), typed(t, "size: 1Gi, limits: {"+limits+"}"), client.DryRunAll), want)
	}
}

func TestSchemaChecksFields(t *testing.T) {
	for spec, want := range map[string]string{
		"size: 10G":                           "",
		"size: 1.5Gi":                         "",
		"size: 100000001":                     "",
		"size: 16Ti":                          "",
		"k: 4":                                "spec.size: Required",
		"size: 17Ti":                          "from 16Mi to 16Ti",
		"size: 10":                            "from 16Mi to 16Ti",
		"size: 500m":                          "from 16Mi to 16Ti",
		"size: -1Gi":                          "from 16Mi to 16Ti",
		"size: 10GB":                          "spec.size",
		`size: 1Gi, k: "4"`:                   "spec.k",
		"size: 1Gi, construction: long":       `"AccessOptimal", "Long", "ReedSolomon"`,
		"size: 1Gi, repairDelay: 1h30m":       "",
		"size: 1Gi, repairDelay: 1d":          "such as 30s",
		"size: 1Gi, repairDelay: -5m":         "such as 30s",
		"size: 1Gi, repairDelay: 9999999999h": "such as 30s",
		"size: 1Gi, minWriteShards: 4":        "",
		"size: 1Gi, minWriteShards: 3":        "between max(k, r+1) and k+r",
		"size: 1Gi, minWriteShards: 7":        "between max(k, r+1) and k+r",
		"size: 1Gi, k: 2, minWriteShards: 2":  "between max(k, r+1) and k+r",
		"size: 1Gi, sectorSize: 512":          "",
		"size: 1Gi, sectorSize: 1024":         `"512", "4096"`,
		"size: 1Gi, k: 2, r: 1":               "",
		"size: 1Gi, reclaimPolicy: Recycle":   `"Delete", "Retain"`,
		"size: 1Gi, fsType: btrfs":            `"ext4", "xfs"`,
		"size: 100Mi, fsType: xfs":            "at least 300Mi",
	} {
		checkRefusal(t, spec, api.Create(t.Context(), typed(t, spec), client.DryRunAll), want)
	}
}

func TestSchemaDefaultsAndForbidsChanges(t *testing.T) {
	w := &world{TB: t}
	t.Cleanup(w.clear)
	w.must(api.Create(t.Context(), typed(t, "size: 2Gi")))
	var v v1alpha1.CodedVolume
	w.get(userNamespace, "typed", &v)
	if got := fmt.Sprintln(v.Spec.K, v.Spec.R, v.Spec.Construction, v.Spec.ParityRepair, v.Spec.RepairDelay.Duration, v.Spec.FSType, v.Spec.VolumeMode); got != "4 2 AccessOptimal Optimal 5m0s ext4 Filesystem\n" {
		t.Errorf("defaults: %s", got)
	}
	w.must(api.Status().Patch(t.Context(), &v, mergePatch(`{"status":{"size":"1Gi"}}`)))
	for change, want := range map[string]string{
		`"size":"3Gi"`:                 "",
		`"size":1073741824`:            "",
		`"size":"1G"`:                  "cannot shrink",
		`"repairDelay":"1s"`:           "",
		`"k":5`:                        "",
		`"r":3`:                        "",
		`"construction":"ReedSolomon"`: "",
		`"parityRepair":"Decode"`:      "",
		`"minWriteShards":5`:           "",
		`"k":15`:                       "AccessOptimal takes",
		`"minWriteShards":7`:           "between max(k, r+1) and k+r",
		`"sectorSize":512`:             "sectorSize cannot be changed",
		`"fsType":"xfs"`:               "fsType cannot be changed",
		`"volumeMode":"Block"`:         "volumeMode cannot be changed",
	} {
		checkRefusal(t, change, api.Patch(t.Context(), v.DeepCopy(), mergePatch(`{"spec":{%s}}`, change), client.DryRunAll), want)
	}
}
