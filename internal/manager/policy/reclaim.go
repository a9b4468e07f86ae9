package policy

import "time"

// Reclaim is who has asked for a volume's data to outlive its record.
type Reclaim struct {
	// SpecRetains is set if the volume's owner has, and PVRetains if a PV of the volume says Retain.
	SpecRetains, PVRetains bool
	// PVFollowsSpec is set if the PV says so only because the spec did. Otherwise an administrator
	// wrote it, or a release that wrote Retain on every PV.
	PVFollowsSpec bool
}

// Keeps reports whether the data stays when the record is deleted, by name or with its namespace.
func (r Reclaim) Keeps(withNamespace bool) bool { return r.SpecRetains || r.PVRetains && withNamespace }

// PVMustRetain reports whether the PV is to say Retain. The manager takes back only its own word.
func (r Reclaim) PVMustRetain() bool { return r.SpecRetains || r.PVRetains && !r.PVFollowsSpec }

// Provisioning is a volume that was made for a claim, and whose PV the manager has yet to see.
type Provisioning struct {
	// HasPV is set if a PV names the volume now, and ClaimWaits if the claim exists and has no other volume.
	HasPV, ClaimWaits bool
	// Offered is set if the provisioner may have been told of the volume. Only then can it have had a PV.
	Offered bool
	// Watched is set if this manager has known the volume since before that, and so would have seen any PV.
	Watched bool
	// Abandoned is how long the claim has been known to be gone.
	Abandoned time.Duration
}

// ProvisioningVerdict is what to do about a Provisioning.
type ProvisioningVerdict int

// The verdicts.
const (
	// ProvisioningGoesOn leaves the volume to the provisioner.
	ProvisioningGoesOn ProvisioningVerdict = iota
	// ProvisioningDone means that the volume is its PV's from now on.
	ProvisioningDone
	// ProvisioningAbandoned means that it never had a PV and will get none, so it is deleted.
	ProvisioningAbandoned
	// ProvisioningInDoubt means that it may have had one. It is kept for a person to judge.
	ProvisioningInDoubt
)

// offerPolls is how many polls a provisioner that has been told of a volume gets to write its PV.
const offerPolls = 15

// JudgeProvisioning finds the volumes that the provisioner has given up. It remembers a deleted claim only
// until its first final error or its next restart, and never deletes a volume that has no PV.
func (c *Cluster) JudgeProvisioning(v *Volume, p Provisioning) ProvisioningVerdict {
	switch {
	case p.HasPV:
		return ProvisioningDone
	case p.ClaimWaits, p.Offered && p.Abandoned < offerPolls*c.settings.PollInterval:
		return ProvisioningGoesOn
	case p.Offered && !p.Watched:
		return ProvisioningInDoubt
	}
	for place := range c.Survey {
		// An engine that the record does not know of shows that the record was restored from a backup.
		if held := c.Survey.Held(place, v.ID); held != nil && held.Epoch > v.GrantedEpoch {
			return ProvisioningInDoubt
		}
	}
	return ProvisioningAbandoned
}
