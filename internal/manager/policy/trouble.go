package policy

import (
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/codedvolume/codedvolume/pkg/agent"
)

// leastCalm is the shortest time for which a trouble that has ended is remembered.
const leastCalm = time.Minute

// Trouble is the record of what is wrong with a shard whose agent answers. The zero value is none.
type Trouble struct {
	agent.Trouble
	// Since is when it first showed. Ended is zero while it still does.
	Since, Ended time.Time
}

// at returns the record, or none once the trouble has stayed away for as long as it would be waited out.
// Until then its return does not start the wait again, or a disk that flaps would never be replaced.
func (t Trouble) at(now time.Time, repairDelay time.Duration) Trouble {
	if !t.Ended.IsZero() && now.Sub(t.Ended) >= max(repairDelay, leastCalm) {
		return Trouble{}
	}
	return t
}

// DiskTrouble returns what is wrong with a disk.
func (s Survey) DiskTrouble(place Place) agent.Trouble {
	switch a := s[place]; {
	case a == nil:
		return agent.Trouble{}
	case a.isClone():
		return agent.Trouble{Fault: DiskCloned, Cause: a.Err.Error()}
	case status.Code(a.Err) == codes.NotFound:
		return agent.Trouble{Fault: agent.DiskMissing, Cause: status.Convert(a.Err).Message()}
	default:
		return a.Status.Trouble
	}
}

// trouble returns the worst of what is wrong with a node's disk, and with its shard of a volume.
func (s Survey) trouble(place Place, volumeID string) agent.Trouble {
	disk := s.DiskTrouble(place)
	if !s.Answers(place) || disk.Fault.Disables() {
		return disk
	}
	if own := s[place].Status.ShardTroubles[volumeID]; own.Fault.Disables() || disk.Fault == "" {
		return own
	}
	return disk
}

// usableCopy is copyOf, but returns nil for a copy that can at best be read.
func (s Survey) usableCopy(place Place, volumeID string, shard int) *agent.ShardStatus {
	if s.trouble(place, volumeID).Fault.Disables() {
		return nil
	}
	return s.copyOf(place, volumeID, shard)
}

// mayRead reports whether a node has a copy of a shard, or may have: one that fails to open can often be read.
func (s Survey) mayRead(place Place, volumeID string, shard int) bool {
	return s.copyOf(place, volumeID, shard) != nil || s.Answers(place) && s[place].Status.ShardTroubles[volumeID].Fault == agent.CannotOpen
}

// trackTrouble brings the record of a shard's trouble up to date.
func (r *Review) trackTrouble(index int, now time.Time) {
	shard, seen := &r.Volume.Shards[index], r.Health.Troubles[index]
	t := shard.Trouble.at(now, r.Volume.RepairDelay)
	switch {
	case seen.Fault == "" && t.Fault != "" && t.Ended.IsZero():
		t.Ended = now
	case seen.Fault == "":
	case seen.Fault != t.Fault || !t.Ended.IsZero():
		r.Events.Warn(Reason(seen.Fault), "shard %d on node %s: %s", index, shard.Place, seen.Cause)
		if t.Trouble, t.Ended = seen, (time.Time{}); t.Since.IsZero() {
			t.Since = now
		}
	}
	if t.Fault != "" && r.outageEnds() {
		t.Since = now
	}
	shard.Trouble = t
}
