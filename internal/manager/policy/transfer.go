package policy

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/manager/placement"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// A transfer is a move that copies first, so the volume stays whole. This file has its record and how it begins.
// transfer_plan.go takes it from stage to stage, and transfer_switch.go has what the agents and the engine are told.

// Eviction is the reason of a transfer from a disk that is to be emptied.
const Eviction Reason = "Eviction"

// TransferStage is how far a transfer is. The words are those of a CodedVolume's status.
type TransferStage string

const (
	// Copying means that the target makes a staged copy, which counts for nothing.
	Copying TransferStage = "Copying"
	// Copied means that the copy has caught up. Drains and upgrades are held for a survey before the switch.
	Copied TransferStage = "Copied"
	// Switching means that the target is the shard's place, and its former one stands in until the target is whole.
	// From here on the record is that of any other move, so all that can go wrong is dealt with alike.
	Switching TransferStage = "Switching"
)

// Transfer is the record of one. The zero value is none. A log has one at a time.
type Transfer struct {
	To     Place
	Reason Reason
	// BytesPerSecond is that of an [agent.StageRequest].
	BytesPerSecond int64
	Stage          TransferStage
	// Since is when the stage began.
	Since time.Time
	// Hindrance says why it does not advance. HinderedSince is zero while that has no end set, as when it yields.
	Hindrance     string
	HinderedSince time.Time
}

func (t Transfer) copies() bool { return t.Stage == Copying || t.Stage == Copied }

// transfer returns the shard that has one, or -1.
func (v *Volume) transfer() (shard int, t Transfer) {
	for i := range v.Shards {
		if v.Shards[i].Transfer.Stage != "" {
			return i, v.Shards[i].Transfer
		}
	}
	return -1, Transfer{}
}

// AboutToSwitch reports whether a shard passes to another disk now or at the next survey. None of the volume's agents
// is to be taken away meanwhile, nor its engine.
func (v *Volume) AboutToSwitch() bool {
	_, t := v.transfer()
	return t.Stage == Copied || t.Stage == Switching
}

// Staged returns a disk's staged copy of a shard, or nil.
func (s Survey) Staged(place Place, volumeID string, shard int) *agent.StagedCopy {
	if !s.Answers(place) {
		return nil
	}
	copies := s[place].Status.Staged
	for i := range copies {
		if copies[i].Shard == shard && copies[i].Volume.String() == volumeID {
			return &copies[i]
		}
	}
	return nil
}

// RunningTransfer is one that is recorded, or is planned to begin.
type RunningTransfer struct {
	VolumeID string
	Shard    int
	From     Place
	Transfer
}

// Transfers lists those that run, those that begin after this survey, and those that end after it.
func (c *Cluster) Transfers() []RunningTransfer { return c.transfers }

// MayTransfer reports whether a volume is fit for a transfer to begin: it is whole, and nothing else is under way.
func (c *Cluster) MayTransfer(v AssessedVolume) bool {
	shard, _ := v.transfer()
	return shard < 0 && c.plans[v.ID] == nil && c.mayCopyFirst(v)
}

// mayCopyFirst leaves out a shard with holes, since only a repair copies those. It leaves out a volume that changes its
// code, whose engine may leave the log at any moment.
func (c *Cluster) mayCopyFirst(v AssessedVolume) bool {
	return v.Provisioned && !v.Deleting && v.Health.Complete() && !v.Health.HasHoles() && !c.changing[v.Identity()] && !v.hasFormerCopies()
}

func (v *Volume) hasFormerCopies() bool {
	return slices.ContainsFunc(v.Shards, func(s Shard) bool { return len(s.FormerPlaces) > 0 })
}

// TakesTransfers reports whether a disk's agent can make a staged copy. One of release 0.1.0 cannot.
func (c *Cluster) TakesTransfers(place Place) bool {
	return c.Survey.Answers(place) && c.Survey[place].Status.CanStage
}

// BeginTransfer plans one for one of c.Volumes, and promises its space. The volume's next review records it. It may only
// be called before the cluster is shared with other goroutines. How the shards then lie in failure domains is the caller's concern.
func (c *Cluster) BeginTransfer(v AssessedVolume, shard int, to Place, reason Reason, bytesPerSecond int64) error {
	if !c.MayTransfer(v) {
		return errors.New("the volume is not whole, or has other work under way")
	}
	if !c.TakesTransfers(to) {
		return fmt.Errorf("the agent of %s is out of reach, or too old", to)
	}
	request := c.placementRequest(v.Volume, v.SizeBytes)
	request.StoredBytes = v.Health.wholeBytes()
	if why := c.unfitTarget(v.Volume, v.Places(), shard, to, request); why != "" {
		return fmt.Errorf("%s %s", to, why)
	}
	c.space.commit(to, request.ShardBytes)
	c.space.expect(to, request.StoredBytes)
	c.plans[v.ID] = &Plan{}
	c.planBeginning(v, shard, Transfer{To: to, Reason: reason, BytesPerSecond: bytesPerSecond}, c.plans[v.ID])
	return nil
}

func (c *Cluster) planBeginning(v AssessedVolume, shard int, t Transfer, p *Plan) {
	t.Stage, t.Since = Copying, c.At
	p.transfer = &transferStep{shard: shard, from: v.Shards[shard].Place, after: t}
	c.transfers = append(c.transfers, RunningTransfer{v.ID, shard, v.Shards[shard].Place, t})
}

// unfitTarget says why a disk cannot take a shard with the sizes that a request has, or returns "". kept has the place of
// each shard.
func (c *Cluster) unfitTarget(v *Volume, kept []Place, shard int, to Place, request placement.Request) (why string) {
	if c.Survey.Held(to, v.ID) != nil || c.Survey.trouble(to, v.ID).Fault != "" ||
		slices.Contains(c.disks[to].Freeing, v.ID) || slices.Contains(v.AllPlaces(), to) {
		return "is in trouble, or has another copy of the volume"
	}
	request.Kept = slices.Delete(slices.Clone(kept), shard, shard+1)
	why = "is no longer a disk of the cluster"
	c.space.with(to, func(d *placement.Disk) {
		if why = ""; !d.Open || c.mustEmpty(to.Node()) {
			why = "takes no new shards"
		} else if _, err := placement.Choose([]placement.Disk{*d}, request, 1); err != nil {
			why = "has no room, or does not suit the volume"
		}
	})
	return why
}

// noteTransfer promises a recorded transfer's space, and notes which staged copies the volume is waiting for.
func (c *Cluster) noteTransfer(v AssessedVolume) {
	for i, shard := range v.Shards {
		t, place := shard.Transfer, shard.Place
		if t.copies() {
			place = t.To
		}
		staged := c.Survey.Staged(place, v.ID, i)
		if staged != nil {
			c.awaited[staged] = true
		}
		switch {
		case t.copies():
			lacking := v.Health.wholeBytes()
			c.space.commit(t.To, max(v.shardBytes(v.SizeBytes), v.snapshotBytes(lacking)))
			if staged != nil {
				lacking -= staged.StoredBytes
			}
			c.space.expect(t.To, max(0, lacking))
			c.transfers = append(c.transfers, RunningTransfer{v.ID, i, shard.Place, t})
		case t.Stage == Switching:
			c.transfers = append(c.transfers, RunningTransfer{v.ID, i, shard.lastFormerPlace(), t})
		}
	}
}

// snapshotBytes is what a shard stores, if snapshots can make that more than its share of the volume.
func (v *Volume) snapshotBytes(storedBytes int64) int64 {
	if v.HasSnapshots {
		return storedBytes
	}
	return 0
}

func (s Shard) lastFormerPlace() Place {
	if len(s.FormerPlaces) == 0 {
		return ""
	}
	return s.FormerPlaces[len(s.FormerPlaces)-1]
}

// changingVolumes returns the lasting IDs of those that have more than one log.
func changingVolumes(volumes []*Volume) map[string]bool {
	later, changing := map[string]string{}, map[string]bool{}
	for _, v := range volumes {
		if v.Revision > 0 {
			later[v.Origin] = v.ID
		}
	}
	for _, v := range volumes {
		if id, found := later[v.Identity()]; found && id != v.ID {
			changing[v.Identity()] = true
		}
	}
	return changing
}

// ForgottenCopy is a staged copy that no record is waiting for.
type ForgottenCopy struct {
	Place  Place
	Volume agent.VolumeID
}

// ForgottenCopies lists those that can be freed now. None needs a tombstone: its agent lists it until it has gone, and
// it is never the last copy of anything.
func (c *Cluster) ForgottenCopies() (forgotten []ForgottenCopy) {
	for _, place := range c.places {
		if !c.Survey.Answers(place) || c.Survey.DiskTrouble(place).Fault.Disables() {
			continue
		}
		copies := c.Survey[place].Status.Staged
		for i := range copies {
			if !c.awaited[&copies[i]] {
				forgotten = append(forgotten, ForgottenCopy{place, copies[i].Volume})
			}
		}
	}
	return forgotten
}
