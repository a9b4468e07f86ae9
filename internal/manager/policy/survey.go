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

// Survey holds an answer for each node whose agent has an address.
type Survey map[string]*Answer

// Answers reports whether a node's agent is in reach.
func (s Survey) Answers(node string) bool { return s[node] != nil && s[node].Err == nil }

// diskFull reports whether a node's agent is in reach, and into its reserve.
func (s Survey) diskFull(node string) bool {
	return s.Answers(node) && s[node].Status.FreeBytes < reserve.Bytes(s[node].Status.CapacityBytes)
}

// Held returns what a node holds of a volume, or nil if it holds nothing or is silent.
func (s Survey) Held(node, volumeID string) *agent.ShardStatus {
	if !s.Answers(node) {
		return nil
	}
	return s[node].Shards[volumeID]
}

// showsUnusedCopy reports whether a node has just said that it holds a shard which no engine has had.
func (s Survey) showsUnusedCopy(node, volumeID string) bool {
	held := s.Held(node, volumeID)
	return held != nil && held.Epoch == 0 && !s[node].Overdue
}

// Address returns where a node's agent listens, whether or not it answers, or "" if that is not known.
func (s Survey) Address(node string) string {
	if s[node] == nil {
		return ""
	}
	return s[node].Address
}

// copyOf is Held, but returns nil if the node holds another of the volume's shards.
func (s Survey) copyOf(node, volumeID string, shard int) *agent.ShardStatus {
	if held := s.Held(node, volumeID); held != nil && held.Shard == shard {
		return held
	}
	return nil
}
