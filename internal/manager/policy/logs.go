package policy

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/pkg/agent"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

// A record can be restored from a backup, so which log is a volume's is for the shards to say. This file finds that
// out, and which logs can never serve again.

// Logs are the records of one volume.
type Logs struct {
	// Current is the log in use.
	Current *Volume
	// Next, unless nil, is to take over from it. Once Withdraw is set it stays so, since an engine may have heard.
	Next     *Volume
	Withdraw bool
	// Former, unless nil, is the log that Current took over from, while anything reads it.
	Former *Volume
}

// Tombstones lists, by the ID of a log, the disks that are to free their shard of it.
type Tombstones map[string][]Place

func (t Tombstones) add(id string, places ...Place) {
	for _, place := range places {
		if !slices.Contains(t[id], place) {
			t[id] = append(t[id], place)
		}
	}
}

// Code is what a change of code can change. In one that is wanted, MinWriteShards is zero for the default.
type Code struct {
	msrcode.Params
	MinWriteShards int
}

// Same reports whether two codes store the same bytes. Reed–Solomon has only one way to repair.
func (c Code) Same(other Code) bool {
	if c.Construction == msrcode.ReedSolomon {
		c.ParityRepair = other.ParityRepair
	}
	return c.Params == other.Params
}

// Admits reports whether a log's code is one that a wanted code could have given.
func (c Code) Admits(stored Code) bool {
	return c.Same(stored) && (c.MinWriteShards == 0 || c.MinWriteShards == stored.MinWriteShards)
}

// beside describes a code with what tells it from another.
func (c Code) beside(other Code) string {
	text := fmt.Sprintf("%d+%d %s", c.K, c.R, c.Construction)
	if c.K != other.K || c.R != other.R || c.Construction != other.Construction {
		return text
	}
	if !c.Same(other) {
		return fmt.Sprintf("%s with parityRepair %s", text, c.ParityRepair)
	}
	return fmt.Sprintf("%s with minWriteShards %d", text, c.MinWriteShards)
}

// CodeOf returns the code of a log as agents know it.
func CodeOf(v agent.Volume) Code { return Code{v.Code, v.MinWriteShards} }

// Code returns that of the record's log.
func (v *Volume) Code() Code {
	return Code{msrcode.Params{K: v.K, R: v.R, Construction: v.Construction, ParityRepair: v.ParityRepair}, v.MinWriteShards}
}

// Identity returns the volume's lasting ID.
func (v *Volume) Identity() string { return cmp.Or(v.Origin, v.ID) }

// sibling returns the record of another log of the same volume, with no shards.
func (v *Volume) sibling(id string, revision uint32, code Code) *Volume {
	next := &Volume{
		ID: id, Revision: revision, Name: v.Name,
		K: code.K, R: code.R, Construction: code.Construction, ParityRepair: code.ParityRepair, MinWriteShards: code.MinWriteShards,
		SizeBytes: v.SizeBytes, RepairDelay: v.RepairDelay, NodeSelector: v.NodeSelector, DiskSelector: v.DiskSelector, FailureDomain: v.FailureDomain,
		Attached: v.Attached, HasSnapshots: v.HasSnapshots, Deleting: v.Deleting, GrantedEpoch: v.GrantedEpoch,
	}
	if revision > 0 {
		next.Origin = v.Identity()
	}
	return next
}

func (c *Cluster) indexLaterLogs() map[string][]string {
	later := map[string][]string{}
	for _, id := range slices.Sorted(maps.Keys(c.holders)) {
		if v := c.describedBy(id); v.Revision > 0 {
			later[v.Origin.String()] = append(later[v.Origin.String()], id)
		}
	}
	return later
}

// describedBy takes the ID of a log that a node holds a shard of.
func (c *Cluster) describedBy(id string) agent.Volume {
	return c.Survey.Held(c.holders[id][0], id).Volume
}

// logsOf lists the logs of a volume that any node holds a shard of.
func (c *Cluster) logsOf(identity string) []string {
	if len(c.holders[identity]) == 0 {
		return c.laterLogs[identity]
	}
	return append([]string{identity}, c.laterLogs[identity]...)
}

// HasOtherLogs reports whether a node holds a shard of another log of the record's volume.
func (c *Cluster) HasOtherLogs(v *Volume) bool {
	return slices.ContainsFunc(c.logsOf(v.Identity()), func(id string) bool { return id != v.ID })
}

// LogInUse returns the latest log of a volume that any shard in reach shows to have served, or false if none does.
func (c *Cluster) LogInUse(identity string) (latest agent.Volume, found bool) {
	for _, id := range c.logsOf(identity) {
		if v := c.describedBy(id); c.hasServed(id) && (!found || v.Revision > latest.Revision) {
			latest, found = v, true
		}
	}
	return latest, found
}

// hasServed reports whether a log is a volume's first, or has taken over.
func (c *Cluster) hasServed(id string) bool {
	return slices.ContainsFunc(c.holders[id], func(place Place) bool {
		held := c.Survey.Held(place, id)
		return held.Volume.Revision == 0 || held.Succeeded()
	})
}

// FindShards places each shard of a log where its best copy is, and returns those copies too. A shard that is not
// found has no node. Copies that are being freed do not count.
func (c *Cluster) FindShards(log agent.Volume) (shards []Shard, best []*agent.ShardStatus) {
	id := log.ID.String()
	shards, best = slices.Repeat([]Shard{{State: health.Pending}}, log.Shards()), make([]*agent.ShardStatus, log.Shards())
	for _, place := range c.holders[id] {
		held := c.Survey.Held(place, id)
		if !held.Volume.Same(log) || slices.Contains(c.disks[place].Tombstones, id) {
			continue
		}
		switch rival, shard := best[held.Shard], &shards[held.Shard]; {
		case rival == nil, held.Epoch > rival.Epoch, held.Epoch == rival.Epoch && held.MissingBytes < rival.MissingBytes:
			best[held.Shard] = held
			*shard = shard.MovedTo(place, health.Pending)
		default:
			shard.FormerPlaces = append(shard.FormerPlaces, place)
		}
	}
	return shards, best
}

// discover makes a record for a log that only the shards know of. None of its shards is ever created.
func (c *Cluster) discover(of *Volume, log agent.Volume) *Volume {
	v := of.sibling(log.ID.String(), log.Revision, CodeOf(log))
	v.Shards, _ = c.FindShards(log)
	v.Provisioned = true
	return v
}

// FollowSuccession makes the latest log that has taken over the current one. It reports false, and changes nothing,
// if that is so already. The logs that it forgets are lower than the new one, so they can never serve.
// An old log that is not known to have handed over is not kept as the former one, which would have it freed.
func (c *Cluster) FollowSuccession(logs Logs, events *Events) (next Logs, free Tombstones, followed bool) {
	old := logs.Current
	latest, found := c.LogInUse(old.Identity())
	if !found || latest.Revision <= old.Revision {
		return logs, nil, false
	}
	next, free = Logs{Current: c.discover(old, latest)}, Tombstones{}
	planned := logs.Next
	expected := planned != nil && planned.ID == next.Current.ID
	switch {
	case expected && planned.Provisioned:
		next.Current = planned.clone()
		next.Current.UncopiedBytes = 0
	case planned != nil && planned.Revision < latest.Revision:
		free.add(planned.ID, planned.AllPlaces()...)
	}
	if logs.Former != nil {
		free.add(logs.Former.ID, logs.Former.AllPlaces()...)
	}
	// Agents do not answer at one instant, so the old log's may have yet to show a switch that was expected.
	if expected || old.Provisioned && c.allHandedOver(old.ID, next.Current) {
		next.Former = old
	}
	next.Current.ObservedEpoch = max(next.Current.ObservedEpoch, old.ObservedEpoch)
	if from, to := old.Code(), next.Current.Code(); from.Admits(to) {
		events.Note("CodeChanged", "the shards show that the volume has moved to log %s", next.Current.ID)
	} else {
		events.Note("CodeChanged", "changed the code from %s to %s", from.beside(to), to.beside(from))
	}
	return next, free, true
}

// handedOver reports whether there is evidence that a node's shard of a log that has served was copied to a later log.
// Without it the shard stays, as an orphan: a first log that was made anew for a record from a backup holds writes that
// are nowhere else, and looks like any other while few of its agents answer.
func (c *Cluster) handedOver(place Place, id string, current *Volume) bool {
	var copies []*agent.ShardStatus
	for _, holder := range c.holders[id] {
		copies = append(copies, c.Survey.Held(holder, id))
	}
	to, err := agent.ParseVolumeID(current.ID)
	return err == nil && c.Survey.Held(place, id).HandedOver(to, copies)
}

// allHandedOver reports whether a log has shards in reach, and each has handed over.
func (c *Cluster) allHandedOver(id string, current *Volume) bool {
	return len(c.holders[id]) > 0 && !slices.ContainsFunc(c.holders[id], func(place Place) bool { return !c.handedOver(place, id, current) })
}

// rulesOut reports whether a log's record of its last change shows for good that a later log will never serve.
func rulesOut(last agent.Change, id string, revision uint32) bool {
	switch {
	case !last.Certain || last.To.Revision < revision:
		return false
	case last.Withdrawn, last.To.Revision > revision:
		return true
	}
	return last.Switched && last.To.ID.String() != id
}

// obsolete reports whether a node's shard of a log that is not the current one will never be needed.
func (c *Cluster) obsolete(place Place, id string, current *Volume, last agent.Change) bool {
	revision := c.describedBy(id).Revision
	if c.hasServed(id) {
		return revision < current.Revision && c.handedOver(place, id, current)
	}
	return revision <= current.Revision || rulesOut(last, id, revision)
}

// sweep finds the obsolete shards of logs that no record names, and that have no tombstone.
func (c *Cluster) sweep(logs Logs, last agent.Change, free Tombstones) {
	for _, id := range c.logsOf(logs.Current.Identity()) {
		if logs.find(id) != nil {
			continue
		}
		for _, place := range c.holders[id] {
			if !slices.Contains(c.disks[place].Tombstones, id) && c.obsolete(place, id, logs.Current, last) {
				free.add(id, place)
			}
		}
	}
}

// All lists the records, the current one first.
func (l Logs) All() []*Volume {
	return slices.DeleteFunc([]*Volume{l.Current, l.Next, l.Former}, func(v *Volume) bool { return v == nil })
}

func (l Logs) find(id string) *Volume {
	for _, v := range l.All() {
		if v.ID == id {
			return v
		}
	}
	return nil
}

// JudgeLogTombstone is [Cluster.JudgeTombstone] for a shard of any log of a volume that has records. A later log
// that they do not name stays until it is obsolete, whoever asks, since they may be about to take it up.
// An earlier one goes: its tombstone was left on evidence that a shard which slept through the change cannot give, or
// a user has asked to discard it.
func (c *Cluster) JudgeLogTombstone(place Place, id string, logs Logs) TombstoneVerdict {
	owner, current := logs.find(id), logs.Current
	held := c.Survey.Held(place, id)
	if owner == nil && held != nil && !current.Deleting && held.Volume.Revision > current.Revision &&
		(len(c.holders[id]) == 0 || !c.obsolete(place, id, current, agent.LastChange(Assess(current, c.Survey).Held))) {
		return TombstoneEarly
	}
	return c.JudgeTombstone(place, owner)
}

// GrowLogs is [Cluster.Grow] for the logs that take writes. What it has promised before it fails lapses with the Cluster.
func (c *Cluster) GrowLogs(logs Logs, sizeBytes int64) error {
	if err := c.Grow(logs.Current, sizeBytes); err != nil || logs.Next == nil || logs.Withdraw {
		return err
	}
	return c.Grow(logs.Next, sizeBytes)
}

// AllCopies lists every shard of a volume that a record names or a node holds, of whichever log.
func (c *Cluster) AllCopies(logs Logs) Tombstones {
	all := Tombstones{}
	for _, v := range logs.All() {
		all.add(v.ID, v.AllPlaces()...)
	}
	for _, id := range c.logsOf(logs.Current.Identity()) {
		all.add(id, c.holders[id]...)
	}
	return all
}
