package controllers

import (
	"slices"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/placement"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// The API names a disk by a node and a path, so that a field called node holds nothing but a node's name.

func shardPlace(shard v1alpha1.Shard) policy.Place { return placement.PlaceOf(shard.Node, shard.Path) }

func formerPlaces(shard v1alpha1.Shard) (places []policy.Place) {
	for _, disk := range shard.FormerDisks {
		places = append(places, placement.PlaceOf(disk.Node, disk.Path))
	}
	if len(places) > 0 {
		return places
	}
	for _, node := range shard.FormerNodes {
		places = append(places, policy.Place(node))
	}
	return places
}

// setPlaces stores where a shard and its former copies are.
func setPlaces(out *v1alpha1.Shard, shard policy.Shard) {
	out.Node, out.Path, out.FormerNodes, out.FormerDisks = shard.Place.Node(), shard.Place.Path(), nil, nil
	further := slices.ContainsFunc(shard.FormerPlaces, func(place policy.Place) bool { return place.Path() != "" })
	for _, place := range shard.FormerPlaces {
		if !slices.Contains(out.FormerNodes, place.Node()) {
			out.FormerNodes = append(out.FormerNodes, place.Node())
		}
		if further {
			out.FormerDisks = append(out.FormerDisks, v1alpha1.DiskReference{Node: place.Node(), Path: place.Path()})
		}
	}
}

// placesOf lists every disk that keeps a shard of any of the volume's logs, or a former copy of one.
func placesOf(volume *v1alpha1.CodedVolume) (places []policy.Place) {
	for _, log := range logsOf(volume).All() {
		places = append(places, log.AllPlaces()...)
	}
	return places
}

// nodesOf lists the nodes of those disks.
func nodesOf(volume *v1alpha1.CodedVolume) (nodes []string) {
	for _, place := range placesOf(volume) {
		nodes = append(nodes, place.Node())
	}
	return nodes
}
