package csi

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
)

func TestSpecFor(t *testing.T) {
	many := mountAccess()
	many.AccessMode.Mode = csi.VolumeCapability_AccessMode_MULTI_NODE_MULTI_WRITER
	xfs := mountAccess()
	xfs.GetMount().FsType = "xfs"
	tests := []struct {
		parameters      string
		required, limit int64
		access          *csi.VolumeCapability
		want            string
	}{
		{want: `{"size":"1Gi","volumeMode":"Filesystem"}`},
		{required: 1, want: `"size":"16Mi"`},
		{required: 1, access: xfs, want: `{"size":"300Mi","fsType":"xfs"`},
		{required: 1, limit: 1 << 20, want: "from 16Mi to 16Ti"},
		{required: 100_000_000, limit: 100_000_000, want: "multiple of 4096"},
		{required: 1<<63 - 1, want: "from 16Mi to 16Ti"},
		{required: -1, want: "negative"},
		{access: blockAccess(), want: `"volumeMode":"Block"`},
		{access: many, want: "use ReadWriteOnce"},
		{parameters: "k:8 r:3 construction:long", want: `"k":8,"r":3,"construction":"Long"`},
		{parameters: "nodeSelector:disk=ssd,tier=db", want: `"nodeSelector":{"disk":"ssd","tier":"db"}`},
		{parameters: "diskSelector:nvme,fast,nvme", want: `"diskSelector":["nvme","fast"]`},
		{parameters: "diskSelector:", want: `{"size":"1Gi","volumeMode":"Filesystem"}`},
		{parameters: "diskSelector:disk=ssd", want: "such as nvme,fast"},
		{parameters: "diskSelector:nvme,", want: "such as nvme,fast"},
		{parameters: "repairDelay:90s csi.storage.k8s.io/pvc/name:x", want: `"repairDelay":"1m30s"`},
		{parameters: "k:2 r:1", want: `"k":2,"r":1,"construction":"ReedSolomon"`},
		{parameters: "reclaimPolicy:Retain", want: "a field of the StorageClass itself"},
		{parameters: "sectorSize:512", want: `"sectorSize":512`},
		{parameters: "sectorSize:520", want: "512 or 4096 bytes, not 520"},
		{parameters: "encryption.secretName:key", want: `"encryption":{"secretName":"key"}`},
		{parameters: "encryptionSecretName:${pvc.name}-key csi.storage.k8s.io/pvc/name:data", want: `"encryption":{"secretName":"data-key"}`},
		{parameters: "encryption.secretName:${pvc.name}", want: "the request names no claim"},
		{parameters: "encryption.secretName:", want: `"" is not the name of a Secret`},
		{parameters: "encryption.secretName:other/key", want: `"other/key" is not the name of a Secret`},
		{parameters: "encryption.secretName:a encryptionSecretName:b", want: "give only one"},
		{parameters: "iops:2000 bytesPerSecond:100Mi", want: `"limits":{"iops":2000,"bytesPerSecond":"100Mi"}`},
		{parameters: "iops:unlimited bytesPerSecond:5000000", want: `"limits":{"bytesPerSecond":"5M"}`},
		{parameters: "iops:unlimited", want: `{"size":"1Gi","volumeMode":"Filesystem"}`},
		{parameters: "iops:0", want: "from 10 up nor unlimited"},
		{parameters: "bytesPerSecond:100", want: "from 1Mi to 1Ti"},
		{parameters: "bytesPerSecond:100MB", want: "such as 100Mi"},
		{parameters: "k:0", want: `parameter k: "0" is not a whole number`},
		{parameters: "repairDelay:5", want: "such as 30s"},
		{parameters: "construction:clay", want: `not one of ["AccessOptimal" "Long" "ReedSolomon"]`},
		{parameters: "parity:2", want: "parameter parity: unknown: use k, r, construction"},
		{parameters: "fsType:ext4", access: xfs, want: `fsType is "ext4", not "xfs"`},
	}
	for _, tt := range tests {
		request := &csi.CreateVolumeRequest{
			Parameters:         map[string]string{},
			CapacityRange:      &csi.CapacityRange{RequiredBytes: tt.required, LimitBytes: tt.limit},
			VolumeCapabilities: []*csi.VolumeCapability{mountAccess()},
		}
		if tt.access != nil {
			request.VolumeCapabilities[0] = tt.access
		}
		for pair := range strings.FieldsSeq(tt.parameters) {
			key, value, _ := strings.Cut(pair, ":")
			request.Parameters[key] = value
		}
		spec, err := specFor(request)
		got, _ := json.Marshal(spec)
		if err != nil {
			got = []byte(err.Error())
		}
		if !strings.Contains(string(got), tt.want) {
			t.Errorf("%v gave %s, want %s", request, got, tt.want)
		}
	}
}

func TestMountOptions(t *testing.T) {
	for flags, want := range map[string]string{
		"":                   "noatime discard",
		"relatime nodiscard": "relatime nodiscard",
		"nosuid":             "nosuid noatime discard",
		"nodiratime":         "nodiratime noatime discard",
		"nosuid,strictatime": "nosuid,strictatime discard",
	} {
		if got := strings.Join(mountOptions("ext4", strings.Fields(flags)), " "); got != want {
			t.Errorf("%q gave %q, want %q", flags, got, want)
		}
	}
}
