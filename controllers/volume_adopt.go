package controllers

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/agent"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

// detachRecheck is how often an adoption that waits for a pod is tried again.
const detachRecheck = 2 * time.Second

// adoptionRivals is whatever else has a hold on the shards that a volume is to adopt.
type adoptionRivals struct {
	// owner is another CodedVolume that has their ID, or nil.
	owner *v1alpha1.CodedVolume
	// node is one in reach to which Kubernetes still has the lost volume attached, or "". Adoption would
	// stop the engine there, and Kubernetes would not ask for another.
	node string
	// keeper looks after the shards of a retained volume, or is about to. It is nil if there is none.
	// keeperIdle is set if no claim or node uses it, and it has no snapshot left to drop.
	keeper     *v1alpha1.CodedVolume
	keeperIdle bool
}

// idToAdopt returns the ID of the shards that a volume has yet to take over, or "".
func idToAdopt(volume *v1alpha1.CodedVolume, options *Options) string {
	if volume.Status.VolumeID != "" {
		return ""
	}
	return cmp.Or(keptID(volume, options), volume.Annotations[v1alpha1.AdoptAnnotation])
}

// adopt takes over shards that outlived their CodedVolume. It never makes a shard.
func adopt(seen *observation, d *decision) obstacle {
	volume, status, view, rivals := d.volume, &d.volume.Status, seen.fleet, seen.rivals
	id := idToAdopt(volume, seen.options)
	shards, sizeBytes, err := findOrphans(volume, id, view)
	switch {
	case err != nil:
	case rivals.keeper != nil && rivals.keeperIdle:
		d.relieved = rivals.keeper
		err = fmt.Errorf("%s has yet to hand them back", fullName(rivals.keeper))
	case rivals.keeper != nil:
		err = fmt.Errorf("they belong to %s, which is in use", fullName(rivals.keeper))
	case rivals.owner != nil:
		err = fmt.Errorf("they belong to %s", rivals.owner.DisplayName())
	case rivals.node != "":
		err = fmt.Errorf("the volume is still attached to node %s: stop the pods that use it", rivals.node)
		d.recheck.within(detachRecheck)
	}
	if err != nil {
		return obstacle{"CannotAdopt", fmt.Sprintf("cannot adopt the shards of %s: %v", id, err)}
	}
	status.VolumeID, status.Provisioned = id, true
	status.Size = resource.NewQuantity(min(sizeBytes, volume.Spec.Size.Value()), resource.BinarySI)
	setShards(status, shards)
	// A volume that was never used has yet to get its filesystem. Its engine checks that again.
	var held []*agent.ShardStatus
	for _, shard := range shards {
		held = append(held, view.Survey.Held(shard.Node, id))
	}
	written, _ := agent.Contents(held)
	status.Initialized = status.Initialized || written
	learnFromShards(volume, view.Survey, &d.events)
	if keptID(volume, seen.options) != "" {
		d.events.Note("Retained", "keeps the data of %s: delete this CodedVolume to free it", shardName(volume))
	} else {
		d.events.Note("Adopted", "adopted the shards of %s: once the data has been checked, remove the annotation %s", id, v1alpha1.AdoptAnnotation)
	}
	return obstacle{}
}

// findOrphans places each shard where its best copy is. Only shards that were made under the
// volume's own namespace and name count, so nobody can adopt what was another namespace's.
func findOrphans(volume *v1alpha1.CodedVolume, id string, view *fleetView) (shards []policy.Shard, sizeBytes int64, err error) {
	shards = slices.Repeat([]policy.Shard{{State: health.Pending}}, shardCount(volume))
	best := make([]*agent.ShardStatus, len(shards))
	found, adopter := 0, *volume
	adopter.Status.VolumeID = id
	name := shardName(&adopter)
	for _, node := range slices.Sorted(maps.Keys(view.nodes)) {
		held := view.Survey.Held(node, id)
		if held == nil || held.Volume.Name != name || slices.Contains(view.nodes[node].storage.Status.Tombstones, id) {
			continue
		}
		code, want := held.Volume.Code, codeOf(volume)
		if code.Construction == msrcode.ReedSolomon {
			want.ParityRepair = code.ParityRepair
		}
		if asked := int(volume.Spec.MinWriteShards); code != want || asked != 0 && asked != held.Volume.MinWriteShards || held.Shard >= len(shards) {
			return nil, 0, fmt.Errorf("make the volume again with their code: %s, parityRepair %s, minWriteShards %d",
				codeName(code), code.ParityRepair, held.Volume.MinWriteShards)
		}
		if held.Volume.SectorBytes != sectorOrder(volume) {
			return nil, 0, fmt.Errorf("make the volume again with their sectorSize, %d", format.SectorSize(held.Volume))
		}
		if held.Volume.Encrypted && !encrypted(volume) {
			return nil, 0, errors.New("they are encrypted: make the volume again with spec.encryption")
		} else if !held.Volume.Encrypted && encrypted(volume) {
			return nil, 0, errors.New("they are not encrypted: make the volume again without spec.encryption")
		}
		sizeBytes = max(sizeBytes, held.SizeBytes)
		switch rival, shard := best[held.Shard], &shards[held.Shard]; {
		case rival == nil:
			found++
			fallthrough
		case held.Epoch > rival.Epoch, held.Epoch == rival.Epoch && held.MissingBytes < rival.MissingBytes:
			best[held.Shard] = held
			*shard = shard.MovedTo(node, health.Pending)
		default:
			shard.FormerNodes = append(shard.FormerNodes, node)
		}
	}
	if found < int(volume.Spec.K) {
		return nil, 0, fmt.Errorf("%d are in reach under the name %s, and %d are needed", found, name, volume.Spec.K)
	}
	switch written, unfinished := agent.Contents(best); {
	case unfinished:
		return nil, 0, errors.New("they hold a new filesystem or a copy that was never finished: discard them, and make the volume afresh")
	case volume.Spec.Source != nil && !written:
		// Writes in the open segment do not count as written, so these shards may yet hold data.
		return nil, 0, errors.New("they record no finished copy: make the volume again without spec.source to see what they hold")
	case volume.Spec.FromBackup != nil && !written:
		return nil, 0, errors.New("they record no finished restore: make the volume again without spec.fromBackup to see what they hold")
	}
	if v1alpha1.CapacityBytes(volume.Spec.Size) < sizeBytes {
		return nil, 0, fmt.Errorf("raise the size to theirs, %s", resource.NewQuantity(sizeBytes, resource.BinarySI))
	}
	return shards, sizeBytes, nil
}
