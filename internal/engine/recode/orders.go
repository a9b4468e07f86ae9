package recode

import (
	"fmt"
	"slices"
	"sync"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

// Describe names a log as agents know it.
func Describe(v *handoff.Volume) (format.Volume, error) {
	id, err := format.ParseVolumeID(v.VolumeID)
	var origin format.VolumeID
	if err == nil && v.LogID != "" {
		origin = id
		id, err = format.ParseVolumeID(v.LogID)
	}
	return format.Volume{
		ID: id, Origin: origin, Revision: v.Revision, Name: v.Name, MinWriteShards: v.MinWriteShards, SectorBytes: v.SectorBytes, Encrypted: v.Encrypted,
		Code: msrcode.Params{K: v.K, R: v.R, Construction: v.Construction, ParityRepair: v.ParityRepair},
	}, err
}

func describes(v *handoff.Volume, log format.Volume) bool {
	described, err := Describe(v)
	return err == nil && described.ID == log.ID
}

// ordered returns the change that orders ask of the log that serves, as ChangeFilling or ChangeWithdrawn. Orders for
// another log ask for none.
func ordered(o *handoff.Orders, serving format.Volume) (format.Change, error) {
	if o.Change == nil || !describes(&o.Volume, serving) {
		return format.Change{}, nil
	}
	to, err := Describe(&o.Change.To)
	if err == nil {
		to, _, err = format.Resolve(to)
	}
	switch {
	case err != nil:
		return format.Change{}, fmt.Errorf("the orders name an impossible log: %w", err)
	case to.Origin != format.Identity(serving) || to.Revision <= serving.Revision ||
		to.Encrypted != serving.Encrypted || format.SectorSize(to) != format.SectorSize(serving):
		return format.Change{}, fmt.Errorf("log %s cannot follow log %s: it needs a higher revision, and the same volume, sector size and encryption", to.ID, serving.ID)
	case o.Change.Withdraw:
		return format.Change{State: format.ChangeWithdrawn, To: to}, nil
	default:
		return format.Change{State: format.ChangeFilling, To: to}, nil
	}
}

// decide returns what a log's root is to say next, given what it says and what is ordered. Orders can go back in time,
// and a root never does: the manager may have freed any log up to a revision that it has seen withdrawn.
func decide(recorded, order format.Change) format.Change {
	same := order.To.ID == recorded.To.ID
	switch {
	case recorded.State == format.ChangeSwitched:
		return recorded
	case recorded.State == format.ChangeFilling && (!same || order.State != format.ChangeFilling):
		return format.Change{State: format.ChangeWithdrawn, To: recorded.To}
	case same:
		return recorded
	case order.To.Revision > recorded.To.Revision, order.To.Revision == recorded.To.Revision && order.State == format.ChangeWithdrawn:
		return order
	default:
		return recorded
	}
}

// directory says where each log's agents are, by the last orders that did. It is safe for concurrent use.
type directory struct {
	orders func() *handoff.Orders

	mu    sync.Mutex
	known map[format.VolumeID][]handoff.Agent
}

// find returns a log's agents. One whose address the manager has lost keeps its last one.
func (d *directory) find(log format.Volume) *handoff.Volume {
	d.mu.Lock()
	defer d.mu.Unlock()
	o, last := d.orders(), d.known[log.ID]
	if last == nil {
		last = make([]handoff.Agent, log.Shards())
	}
	listed := &o.Volume
	if o.Change != nil && !describes(listed, log) {
		listed = &o.Change.To
	}
	if !describes(listed, log) || len(listed.Agents) != len(last) {
		return &handoff.Volume{Agents: last}
	}
	next := slices.Clone(listed.Agents)
	for i, a := range next {
		if a.Address == "" && a.Node == last[i].Node && a.Path == last[i].Path {
			next[i].Address = last[i].Address
		}
	}
	d.known[log.ID] = next
	return &handoff.Volume{Agents: next}
}

func newDirectory(orders func() *handoff.Orders) *directory {
	return &directory{orders: orders, known: map[format.VolumeID][]handoff.Agent{}}
}
