package policy

import (
	"fmt"

	"github.com/codedvolume/codedvolume/internal/agent/reserve"
	"github.com/codedvolume/codedvolume/internal/manager/health"
)

// This file deals with repairs that cannot finish where they are.

// outgrows reports whether a shard's repair would stop for want of room. An agent rebuilds until half of its
// reserve is gone. Placement leaves the whole reserve, so a shard that only just fits does not come and go.
func (s Survey) outgrows(place Place, lackingBytes int64) bool {
	disk := &s[place].Status
	return lackingBytes > 0 && disk.FreeBytes-lackingBytes < reserve.Bytes(disk.CapacityBytes)/2
}

// lacksRoom reports whether a shard that is in reach and not whole has no room to become so.
func (r repairPlanner) lacksRoom(v AssessedVolume, shard int) bool {
	s, place, state := r.cluster.Survey, v.Shards[shard].Place, v.Health.States[shard]
	return state != health.Ready && state != health.Offline && (s.diskFull(place) || s.outgrows(place, v.Health.lackingBytes(shard)))
}

// leaveFullDisk moves a shard that has no room to become whole. With no spare node it goes back to the copy
// that it came from. With none it is repaired where it is, since the volume may need it, and the reserve
// may be enough.
func (r repairPlanner) leaveFullDisk(v AssessedVolume, kept []Place, shard int, p *Plan) {
	err := r.move(v, kept, shard, p)
	if err == nil {
		return
	}
	if place := r.wayBack(v, shard); place != "" {
		p.Moves = append(p.Moves, Move{Shard: shard, From: kept[shard], To: place, Back: true, Drop: true})
		kept[shard] = place
		return
	}
	where := "a full disk"
	if !r.cluster.Survey.diskFull(kept[shard]) {
		where = "a disk that is too small for it"
	}
	p.wait(NoSpareNode, fmt.Sprintf("shard %d is on %s, and %v", shard, where, err))
	if v.Health.States[shard] == health.Blank {
		r.start(v, shard, p)
	}
}

// wayBack returns a former disk on which a shard can become whole, if it cannot where it is, or "". Where
// k ≤ r a copy that has been replaced is never used again, as in fallbackPlace.
func (r repairPlanner) wayBack(v AssessedVolume, shard int) Place {
	s := r.cluster.Survey
	if v.K <= v.R || !s.outgrows(v.Shards[shard].Place, v.Health.lackingBytes(shard)) || !r.expendable(v, shard) {
		return ""
	}
	for _, place := range v.Shards[shard].FormerPlaces {
		old := s.copyOf(place, v.ID, shard)
		if old != nil && !v.hasNeighbour(shard, place) && s.trouble(place, v.ID).Fault == "" && !s.diskFull(place) && !s.outgrows(place, v.Health.wholeBytes()-old.StoredBytes) {
			return place
		}
	}
	return ""
}

// expendable reports whether the copy that a shard leaves can be freed at once. It must be the unfinished
// result of an earlier move, of little use as a source. And since it may have taken new writes, the other
// shards must be whole, or whole with one to spare.
func (r repairPlanner) expendable(v AssessedVolume, shard int) bool {
	former, state := v.Shards[shard].FormerPlaces, v.Health.States[shard]
	if len(former) == 0 || state != health.Blank && state != health.Rebuilding ||
		v.Health.ReadMargin() < 1 && v.Health.Ready() < len(v.Shards)-1 {
		return false
	}
	for other := range v.Shards {
		if v.Health.hasHoles(other) {
			return false
		}
	}
	partial := v.Health.Held[shard]
	if partial == nil || partial.StoredBytes < v.Health.wholeBytes()/2 {
		return true
	}
	for _, place := range former {
		if old := r.cluster.Survey.usableCopy(place, v.ID, shard); old != nil && old.StoredBytes >= partial.StoredBytes {
			return partial.MissingBytes > 0
		}
	}
	return false
}
