package policy

import (
	"slices"

	"github.com/codedvolume/codedvolume/internal/manager/fit"
	"github.com/codedvolume/codedvolume/internal/manager/placement"
)

// Advise finds a code that could be placed at this size, for a volume whose own cannot. It promises no space.
// It has no advice where only room is short: a narrower code has larger shards.
func (c *Cluster) Advise(v *Volume, sizeBytes int64) (fit.Advice, bool) {
	placer := func(sizeBytes int64) fit.Placer {
		return func(s fit.Shape, perDomain int) bool {
			request := c.placementRequest(&Volume{K: s.K, R: s.R, FailureDomain: s.FailureDomain, NodeSelector: s.NodeSelector}, sizeBytes)
			request.DiskSelector = v.DiskSelector
			request.PerDomain = perDomain
			c.space.mu.Lock()
			defer c.space.mu.Unlock()
			_, err := placement.Choose(c.space.disks, request, s.K+s.R)
			return err == nil
		}
	}
	asked := shapeOf(v)
	if placer(0).Fits(asked) {
		return fit.Advice{}, false
	}
	return placer(sizeBytes).Nearest(asked)
}

// FitsAllNodes reports whether a volume would have enough nodes if every storage node took new shards.
func (c *Cluster) FitsAllNodes(v *Volume) bool {
	var labels []map[string]string
	suits := func(place Place) bool {
		return !c.disks[place].Closed && placement.HasTags(c.disks[place].Tags, v.DiskSelector)
	}
	for name, node := range c.nodes {
		if node.Eligible && slices.ContainsFunc(c.placesOn(name), suits) {
			labels = append(labels, node.Labels)
		}
	}
	return fit.OnNodes(labels).Fits(shapeOf(v))
}

func shapeOf(v *Volume) fit.Shape {
	return fit.Shape{K: v.K, R: v.R, FailureDomain: v.FailureDomain, NodeSelector: v.NodeSelector}
}

// AcceptsShards reports whether a new shard could be placed on a disk, if it were small enough.
func (c *Cluster) AcceptsShards(place Place) (accepts bool) {
	c.space.with(place, func(d *placement.Disk) {
		_, err := placement.Choose([]placement.Disk{*d}, c.placementRequest(&Volume{K: 1, R: 1}, 0), 1)
		accepts = err == nil
	})
	return accepts
}
