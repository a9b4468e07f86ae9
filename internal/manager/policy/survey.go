package policy

import (
	"github.com/codedvolume/codedvolume/internal/agent/reserve"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// Answer is what one agent last said of its disk. It is never modified.
type Answer struct {
	Address string
	// Err is why there is no answer. Status and Shards are then empty.
	Err error
	// Overdue is set if the agent has owed a newer answer for a while.
	Overdue bool
	Status  agent.Status
	// Shards holds those of Status, by volume ID.
	Shards map[string]*agent.ShardStatus
}

// NewAnswer returns the answer that a call for an agent's status gave.
func NewAnswer(address string, status agent.Status, err error) *Answer {
	a := &Answer{Address: address, Err: err, Status: status, Shards: make(map[string]*agent.ShardStatus, len(status.Shards))}
	for i := range status.Shards {
		a.Shards[status.Shards[i].Volume.ID.String()] = &status.Shards[i]
	}
	return a
}

// Survey holds an answer for each disk whose agent has an address.
type Survey map[Place]*Answer

// Answers reports whether a disk's agent is in reach.
func (s Survey) Answers(place Place) bool { return s[place] != nil && s[place].Err == nil }

// SameFilesystem reports whether two disks answer, and are directories of one filesystem.
func (s Survey) SameFilesystem(a, b Place) bool {
	return s.Answers(a) && s.Answers(b) && s[a].Status.Filesystem != "" && s[a].Status.Filesystem == s[b].Status.Filesystem && a.Node() == b.Node()
}

// diskFull reports whether a disk's agent is in reach, and into its reserve.
func (s Survey) diskFull(place Place) bool {
	return s.Answers(place) && s[place].Status.FreeBytes < reserve.Bytes(s[place].Status.CapacityBytes)
}

// Held returns what a disk holds of a volume, or nil if it holds nothing or is silent.
func (s Survey) Held(place Place, volumeID string) *agent.ShardStatus {
	if !s.Answers(place) {
		return nil
	}
	return s[place].Shards[volumeID]
}

// showsUnusedCopy reports whether a disk has just said that it holds a shard which no engine has had.
func (s Survey) showsUnusedCopy(place Place, volumeID string) bool {
	held := s.Held(place, volumeID)
	return held != nil && held.Epoch == 0 && !s[place].Overdue
}

// Address returns where a disk's agent listens, whether or not it answers, or "" if that is not known.
func (s Survey) Address(place Place) string {
	if s[place] == nil {
		return ""
	}
	return s[place].Address
}

// copyOf is Held, but returns nil if the disk holds another of the volume's shards.
func (s Survey) copyOf(place Place, volumeID string, shard int) *agent.ShardStatus {
	if held := s.Held(place, volumeID); held != nil && held.Shard == shard {
		return held
	}
	return nil
}
