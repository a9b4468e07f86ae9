package volume

import (
	"context"
	"encoding/json"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/keys"
)

// This file has what a device needs in order to outlive its engine.

// Lineage lets a later engine resume under the same device. Its JSON has an encrypted volume's key, and so must stay
// in memory.
type Lineage struct {
	engines format.Lineage
	key     keys.Key
}

// FirstEpoch returns the epoch of the device's first engine.
func (l Lineage) FirstEpoch() uint64 { return l.engines.First.Epoch }

// lineageJSON is kept by a holder for engines of any later build, so fields may be added, and never changed.
type lineageJSON struct {
	Epoch uint64 `json:"epoch"`
	Token uint64 `json:"token"`
	Key   []byte `json:"key,omitempty"`
}

// MarshalJSON implements json.Marshaler.
func (l Lineage) MarshalJSON() ([]byte, error) {
	return json.Marshal(lineageJSON{l.engines.First.Epoch, l.engines.First.Token, l.key.Reveal()})
}

// UnmarshalJSON implements json.Unmarshaler.
func (l *Lineage) UnmarshalJSON(data []byte) (err error) {
	var j lineageJSON
	if err := json.Unmarshal(data, &j); err != nil {
		return err
	}
	l.engines.First = format.Grant{Epoch: j.Epoch, Token: j.Token}
	l.key, err = keys.Revealed(j.Key)
	return err
}

// Lineage returns what [Config.Resume] takes.
func (v *Volume) Lineage() Lineage { return Lineage{v.lineage, v.keyring.key} }

// Progress counts operations. Every write and discard that has returned is among the first accepted of them, and the
// first durable of them survive whatever flushed ones do.
func (v *Volume) Progress() (accepted, durable uint64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.queue.tail.count, max(v.queue.tail.durable, v.queue.tail.synced)
}

// Rewrite is WriteAt for a write that an earlier engine has acknowledged. It may use the agents' reserve, as that
// engine's queue would have, since nothing can be read or deleted until it is done.
func (v *Volume) Rewrite(ctx context.Context, p []byte, offset int64) error {
	return v.await(ctx, v.writing(p, offset, true))
}
