// Package parameters reads a StorageClass's parameters, for the driver and for `kubectl coded doctor`.
package parameters

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/util/validation"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/format"
)

// SidecarPrefix begins the parameters that are not the driver's.
const SidecarPrefix = "csi.storage.k8s.io/"

// Read returns the fields of a spec that the parameters set. It fills in no defaults, and does not check the code.
func Read(parameters map[string]string) (spec v1alpha1.CodedVolumeSpec, err error) {
	for _, key := range slices.Sorted(maps.Keys(parameters)) {
		if err := set(&spec, key, strings.TrimSpace(parameters[key])); err != nil {
			return spec, fmt.Errorf("parameter %s: %w", key, err)
		}
	}
	spec.Construction = spec.CodeConstruction()
	return spec, nil
}

func set(spec *v1alpha1.CodedVolumeSpec, key, value string) (err error) {
	switch key {
	case "k":
		spec.K, err = parseCount(value)
	case "r":
		spec.R, err = parseCount(value)
	case "minWriteShards":
		spec.MinWriteShards, err = parseCount(value)
	case "construction":
		spec.Construction, err = parseChoice(value, v1alpha1.AccessOptimal, v1alpha1.Long, v1alpha1.ReedSolomon)
	case "parityRepair":
		spec.ParityRepair, err = parseChoice(value, v1alpha1.ParityRepairOptimal, v1alpha1.ParityRepairDecode)
	case "iops":
		return setIOPS(spec, value)
	case "bytesPerSecond":
		return setBytesPerSecond(spec, value)
	case "fsType":
		spec.FSType, err = parseChoice(value, v1alpha1.Ext4, v1alpha1.XFS)
	case "sectorSize":
		if spec.SectorSize, err = parseCount(value); err == nil {
			err = format.CheckSectorSize(int(spec.SectorSize))
		}
	case "encryption.secretName", "encryptionSecretName":
		return setSecretName(spec, value)
	case "maxSnapshotSpace":
		spec.MaxSnapshotSpace, err = parseSnapshotSpace(value)
	case "reclaimPolicy":
		return errors.New("it is a field of the StorageClass itself: move it out of parameters")
	case "failureDomain":
		spec.FailureDomain = value
	case "nodeSelector":
		if spec.NodeSelector, err = labels.ConvertSelectorToLabelsMap(value); err != nil {
			return fmt.Errorf("%q is not a list such as disk=ssd,tier=db: %w", value, err)
		}
	case "diskSelector":
		spec.DiskSelector, err = parseTags(value)
	case "repairDelay":
		delay, err := time.ParseDuration(value)
		if err != nil || delay < 0 {
			return fmt.Errorf("%q is not a duration such as 30s, 5m or 1h30m", value)
		}
		spec.RepairDelay = &metav1.Duration{Duration: delay}
	default:
		if !strings.HasPrefix(key, SidecarPrefix) {
			return errors.New("unknown: use k, r, construction, parityRepair, minWriteShards, iops, bytesPerSecond, " +
				"repairDelay, failureDomain, nodeSelector, diskSelector, maxSnapshotSpace, sectorSize, fsType or encryption.secretName")
		}
	}
	return err
}

// claimName, in the name of a Secret, stands for that of the claim.
const claimName = "${pvc.name}"

func setSecretName(spec *v1alpha1.CodedVolumeSpec, name string) error {
	if spec.Encryption != nil {
		return errors.New("it is another spelling of encryption.secretName: give only one")
	}
	if len(validation.IsDNS1123Subdomain(strings.ReplaceAll(name, claimName, "x"))) > 0 {
		return fmt.Errorf("%q is not the name of a Secret, such as volume-key or %s-key", name, claimName)
	}
	spec.Encryption = &v1alpha1.Encryption{SecretName: name}
	return nil
}

// ReadForClaim is [Read] for the claim that the provisioner has named among the parameters.
func ReadForClaim(parameters map[string]string) (v1alpha1.CodedVolumeSpec, error) {
	spec, err := Read(parameters)
	if err != nil || spec.Encryption == nil || !strings.Contains(spec.Encryption.SecretName, claimName) {
		return spec, err
	}
	claim := parameters[SidecarPrefix+"pvc/name"]
	if claim == "" {
		return spec, fmt.Errorf("parameter encryption.secretName has %s, and the request names no claim", claimName)
	}
	spec.Encryption.SecretName = strings.ReplaceAll(spec.Encryption.SecretName, claimName, claim)
	return spec, nil
}

// maxTags is that of the API.
const maxTags = 16

// parseTags takes "" for no tags, so that a VolumeAttributesClass can lift a selector.
func parseTags(value string) (tags []string, err error) {
	if value == "" {
		return nil, nil
	}
	for tag := range strings.SplitSeq(value, ",") {
		if tag = strings.TrimSpace(tag); tag == "" || len(validation.IsValidLabelValue(tag)) > 0 {
			return nil, fmt.Errorf("%q is not a list of disks' tags such as nvme,fast", value)
		} else if !slices.Contains(tags, tag) {
			tags = append(tags, tag)
		}
	}
	if len(tags) > maxTags {
		return nil, fmt.Errorf("it has %d tags, and no disk has more than %d", len(tags), maxTags)
	}
	return tags, nil
}

func parseCount(value string) (int32, error) {
	n, err := strconv.ParseInt(value, 10, 32)
	if err != nil || n < 1 {
		return 0, fmt.Errorf("%q is not a whole number from 1 up", value)
	}
	return int32(n), nil
}

func parseChoice[T ~string](value string, choices ...T) (T, error) {
	for _, choice := range choices {
		if strings.EqualFold(value, string(choice)) {
			return choice, nil
		}
	}
	return "", fmt.Errorf("%q is not one of %q", value, choices)
}
