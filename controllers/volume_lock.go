package controllers

import (
	"crypto/sha256"
	"slices"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/keys"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// maxTrials bounds what is remembered for one volume. A reconcile makes fewer.
const maxTrials = 64

// trialMemory has whether a passphrase opened a wrapped key, by a digest of both. A trial takes a tenth of a second.
type trialMemory map[[sha256.Size]byte]bool

// lockOf describes a volume's key as its shards show it. The manager can so tell a wrong passphrase without
// starting an engine, and sees for itself that a change is done.
func (m *trialMemory) lockOf(volume *v1alpha1.CodedVolume, held []*agent.ShardStatus) policy.Lock {
	id, err := agent.ParseVolumeID(volume.Status.VolumeID)
	if err != nil {
		return policy.Lock{}
	}
	wrapped, known, certain := agent.WrappedKeys(held)
	return policy.Lock{Known: known, Certain: certain, Wrappings: len(wrapped), Opens: func(passphrase []byte) bool {
		return slices.ContainsFunc(wrapped, func(w keys.Wrapped) bool { return m.opens(w, passphrase, id) })
	}}
}

func (m *trialMemory) opens(wrapped keys.Wrapped, passphrase []byte, id agent.VolumeID) bool {
	trial := sha256.Sum256(slices.Concat(id[:], wrapped[:], passphrase))
	if opened, tried := (*m)[trial]; tried {
		return opened
	}
	if *m == nil || len(*m) == maxTrials {
		*m = trialMemory{}
	}
	parsed, err := keys.ParsePassphrase(passphrase)
	if err == nil {
		_, err = wrapped.Unwrap(parsed, id[:])
	}
	(*m)[trial] = err == nil
	return err == nil
}
