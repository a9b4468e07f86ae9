package controllers

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"k8s.io/apimachinery/pkg/api/resource"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/agent"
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
	found, err := findOrphans(volume, id, view, keptID(volume, seen.options) != "")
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
	status.Size = resource.NewQuantity(min(found.sizeBytes, volume.Spec.Size.Value()), resource.BinarySI)
	code := found.log.Code
	status.MinWriteShards, status.Log = int32(found.log.MinWriteShards), &v1alpha1.Log{
		ID: found.log.ID.String(), Revision: int64(found.log.Revision), K: int32(code.K), R: int32(code.R),
		Construction: v1alpha1.Construction(code.Construction), ParityRepair: v1alpha1.ParityRepair(code.ParityRepair),
	}
	setShards(status, found.shards)
	// A volume that was never used has yet to get its filesystem. Its engine checks that again.
	written, _ := agent.Contents(found.best)
	status.Initialized = status.Initialized || written
	learnFromShards(volume, view.Survey, &d.events)
	if keptID(volume, seen.options) != "" {
		d.events.Note("Retained", "keeps the data of %s: delete this CodedVolume to free it", shardName(volume))
	} else {
		d.events.Note("Adopted", "adopted the shards of %s: once the data has been checked, remove the annotation %s", id, v1alpha1.AdoptAnnotation)
	}
	return obstacle{}
}

// orphans are the shards of the log that a volume last had in use.
type orphans struct {
	log    agent.Volume
	shards []policy.Shard
	// best has the copy that each shard is placed on, or nil.
	best      []*agent.ShardStatus
	sizeBytes int64
}

// findOrphans places each shard where its best copy is. Only shards that were made under the
// volume's own namespace and name count, so nobody can adopt what was another namespace's.
// A keeper's spec is one that was wanted, so its code need not be theirs.
func findOrphans(volume *v1alpha1.CodedVolume, id string, view *fleetView, keeper bool) (found orphans, err error) {
	adopter := *volume
	adopter.Status.VolumeID = id
	name, inReach, needed := shardName(&adopter), 0, int(volume.Spec.K)
	if found.log, _ = view.LogInUse(id); found.log.Name == name {
		if origin := format.Identity(found.log).String(); origin != id {
			return found, fmt.Errorf("that is the ID of a later log: adopt %s instead", origin)
		}
		found.shards, found.best = view.FindShards(found.log)
		needed = found.log.Code.K
	}
	for _, held := range found.best {
		if held != nil {
			inReach, found.sizeBytes = inReach+1, max(found.sizeBytes, held.SizeBytes)
		}
	}
	if inReach > 0 {
		err = checkAdoptedSpec(volume, found, keeper)
	}
	if err == nil && inReach < needed {
		err = fmt.Errorf("%d are in reach under the name %s, and %d are needed", inReach, name, needed)
	}
	if err != nil {
		return found, err
	}
	return found, checkAdoptedContents(volume, found)
}

// checkAdoptedSpec refuses another code, unless the shards were changing to it: a slip must not have the volume copied.
func checkAdoptedSpec(volume *v1alpha1.CodedVolume, found orphans, anyCode bool) error {
	log, wanted, last := found.log, wantedCode(volume), agent.LastChange(found.best)
	switch {
	case !anyCode && !wanted.Admits(policy.CodeOf(log)) && (last.Withdrawn || !wanted.Admits(policy.CodeOf(last.To))):
		return fmt.Errorf("give the volume their code: %s, parityRepair %s, minWriteShards %d", codeName(log.Code), log.Code.ParityRepair, log.MinWriteShards)
	case log.SectorBytes != sectorOrder(volume):
		return fmt.Errorf("make the volume again with their sectorSize, %d", format.SectorSize(log))
	case log.Encrypted && !encrypted(volume):
		return errors.New("they are encrypted: make the volume again with spec.encryption")
	case !log.Encrypted && encrypted(volume):
		return errors.New("they are not encrypted: make the volume again without spec.encryption")
	}
	return nil
}

func checkAdoptedContents(volume *v1alpha1.CodedVolume, found orphans) error {
	switch written, unfinished := agent.Contents(found.best); {
	case unfinished:
		return errors.New("they hold a new filesystem or a copy that was never finished: discard them, and make the volume afresh")
	case volume.Spec.Source != nil && !written:
		// Writes in the open segment do not count as written, so these shards may yet hold data.
		return errors.New("they record no finished copy: make the volume again without spec.source to see what they hold")
	case volume.Spec.FromBackup != nil && !written:
		return errors.New("they record no finished restore: make the volume again without spec.fromBackup to see what they hold")
	}
	if v1alpha1.CapacityBytes(volume.Spec.Size) < found.sizeBytes {
		return fmt.Errorf("raise the size to theirs, %s", resource.NewQuantity(found.sizeBytes, resource.BinarySI))
	}
	return nil
}
