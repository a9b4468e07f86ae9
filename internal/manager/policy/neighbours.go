package policy

import "slices"

// Two shards of one log are never placed on one node. But a disk can be carried to a node that has another shard.
// Both then serve until one has moved on.

// SharedNode is the reason of a volume that has two shards on one node.
const SharedNode Reason = "SharedNode"

// NodeWithTwoShards names a node that keeps more than one of the volume's shards, or returns "".
func (v *Volume) NodeWithTwoShards() string {
	for i := range v.Shards {
		if v.isSurplus(i) {
			return v.Shards[i].Place.Node()
		}
	}
	return ""
}

// isSurplus reports whether an earlier shard is on the same node.
func (v *Volume) isSurplus(shard int) bool {
	node := v.Shards[shard].Place.Node()
	for i := range shard {
		if node != "" && v.Shards[i].Place.Node() == node {
			return true
		}
	}
	return false
}

// evicts reports whether a shard has to leave its disk even if it is whole. That goes on with rebalancing turned off.
func (c *Cluster) evicts(v *Volume, shard int) bool {
	return c.mustLeave(v.Shards[shard]) || v.isSurplus(shard)
}

// hasNeighbour reports whether a shard would have another beside it on the node of a place.
func (v *Volume) hasNeighbour(shard int, place Place) bool {
	node := place.Node()
	for i := range v.Shards {
		if i != shard && v.Shards[i].Place.Node() == node {
			return true
		}
	}
	return false
}

// placesOfOthers lists every disk of the nodes that keep another shard, or a former copy of one. That shard may have
// to go back to its copy.
func (c *Cluster) placesOfOthers(v *Volume, shard int) (places []Place) {
	others := v.clone()
	others.Shards = slices.Delete(others.Shards, shard, shard+1)
	for _, place := range others.AllPlaces() {
		places = append(places, c.placesOn(place.Node())...)
	}
	return places
}
