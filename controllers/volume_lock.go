package controllers

import (
	"crypto/sha256"
	"slices"
	"sync"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/keys"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// maxTrials bounds what is remembered for one volume. A reconcile makes fewer.
const maxTrials = 64

// trialTurn is held during a trial, which takes a tenth of a second. A manager that has just started has one to make for
// every encrypted volume. If all its workers waited for their turn, no volume would fail over meanwhile.
var trialTurn sync.Mutex

// trialMemory tries passphrases on one volume's wrapped keys.
type trialMemory struct {
	// opened has the outcomes, by a digest of the key and the passphrase.
	opened map[[sha256.Size]byte]bool
	// urgent has this reconcile wait for its turn. Any other that finds it taken is put off, and learns nothing more.
	urgent, putOff bool
}

// lockOf describes a volume's key as its shards show it. The manager can so tell a wrong passphrase without
// starting an engine, and sees for itself that a change is done. Its answers are void once a trial is put off.
func (m *trialMemory) lockOf(volume *v1alpha1.CodedVolume, held []*agent.ShardStatus) policy.Lock {
	id, err := agent.ParseVolumeID(volume.Status.VolumeID)
	if err != nil || m.putOff {
		return policy.Lock{}
	}
	wrapped, known, certain := agent.WrappedKeys(held)
	return policy.Lock{Known: known, Certain: certain, Wrappings: len(wrapped), Opens: func(passphrase []byte) bool {
		return slices.ContainsFunc(wrapped, func(w keys.Wrapped) bool { return m.opens(w, passphrase, id) })
	}}
}

func (m *trialMemory) opens(wrapped keys.Wrapped, passphrase []byte, id agent.VolumeID) bool {
	trial := sha256.Sum256(slices.Concat(id[:], wrapped[:], passphrase))
	if opened, tried := m.opened[trial]; tried {
		return opened
	}
	if m.urgent {
		trialTurn.Lock()
	} else if m.putOff = m.putOff || !trialTurn.TryLock(); m.putOff {
		return false
	}
	defer trialTurn.Unlock()
	if m.opened == nil || len(m.opened) == maxTrials {
		m.opened = map[[sha256.Size]byte]bool{}
	}
	parsed, err := keys.ParsePassphrase(passphrase)
	if err == nil {
		_, err = wrapped.Unwrap(parsed, id[:])
	}
	m.opened[trial] = err == nil
	return err == nil
}
