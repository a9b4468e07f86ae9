package policy

import (
	"errors"
	"fmt"
	"maps"
	"slices"
)

// CheckUnused returns nil only if the shards themselves show that no engine has ever had a provisioned
// volume. Its error says why the volume may hold data.
//
// A copy whose source has gone can be taken back, which deletes it without anybody having asked. The record
// alone cannot allow that: one that was restored from a backup describes a copy that has long been in use as
// yet to be made, and may name nodes that its shards have since left.
//
// A silent node that the record does not name is no objection, since deleting the volume does not reach it.
// Whatever it holds remains as an orphan.
func CheckUnused(v *Volume, s Survey) error {
	if v.GrantedEpoch > 0 || v.ObservedEpoch > 0 {
		return errors.New("it has been given an engine")
	}
	for _, node := range slices.Sorted(maps.Keys(s)) {
		if held := s.Held(node, v.ID); held != nil && held.Epoch > 0 {
			return fmt.Errorf("an engine has had shard %d on node %s", held.Shard, node)
		}
	}
	for _, node := range v.AllNodes() {
		if !s.Answers(node) || s[node].Overdue {
			return fmt.Errorf("node %s does not answer", node)
		}
	}
	for i, shard := range v.Shards {
		// An agent does not list a shard that it has failed to open.
		if s.copyOf(shard.Node, v.ID, i) == nil {
			return fmt.Errorf("shard %d is not to be seen on node %q", i, shard.Node)
		}
	}
	return nil
}

// UnusedCopies lists the nodes that may delete their shard of a volume which [CheckUnused] could not clear.
// There are none if any shard shows that an engine has had it.
func UnusedCopies(v *Volume, s Survey) (nodes []string) {
	for _, node := range slices.Sorted(maps.Keys(s)) {
		if held := s.Held(node, v.ID); held != nil && held.Epoch > 0 {
			return nil
		}
		if s.showsUnusedCopy(node, v.ID) {
			nodes = append(nodes, node)
		}
	}
	return nodes
}
