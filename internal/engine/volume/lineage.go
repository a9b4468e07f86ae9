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
	// revision is that of the log which the first engine attached.
	revision uint32
}

// FirstEpoch returns the epoch of the device's first engine.
func (l Lineage) FirstEpoch() uint64 { return l.engines.First.Epoch }

// FirstRevision returns that of the log which the device's first engine attached. Earlier logs know nothing of the lineage.
func (l Lineage) FirstRevision() uint32 { return l.revision }

// lineageJSON is kept by a holder for engines of any later build, so fields may be added, and never changed.
type lineageJSON struct {
	Epoch    uint64 `json:"epoch"`
	Token    uint64 `json:"token"`
	Key      []byte `json:"key,omitempty"`
	Revision uint32 `json:"revision,omitempty"`
}

// MarshalJSON implements json.Marshaler.
func (l Lineage) MarshalJSON() ([]byte, error) {
	return json.Marshal(lineageJSON{l.engines.First.Epoch, l.engines.First.Token, l.key.Reveal(), l.revision})
}

// UnmarshalJSON implements json.Unmarshaler.
func (l *Lineage) UnmarshalJSON(data []byte) (err error) {
	var j lineageJSON
	if err := json.Unmarshal(data, &j); err != nil {
		return err
	}
	l.engines.First, l.revision = format.Grant{Epoch: j.Epoch, Token: j.Token}, j.Revision
	l.key, err = keys.Revealed(j.Key)
	return err
}

// Lineage returns what [Config.Resume] takes.
func (v *Volume) Lineage() Lineage { return v.lineage }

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
	return v.awaitPaged(ctx, v.writing(p, offset, true))
}
