package placement

import "strings"

// Place is where a disk is: a node, and a directory of it. The chart's dataDir has no path, so its Place is
// the node's name. Any other reads NODE:PATH. The zero value is nowhere.
type Place string

// PlaceOf takes an empty path for the dataDir.
func PlaceOf(node, path string) Place {
	if path == "" {
		return Place(node)
	}
	return Place(node + ":" + path)
}

// Node returns the name of the machine. No such name has a colon.
func (p Place) Node() string {
	node, _, _ := strings.Cut(string(p), ":")
	return node
}

// Path returns the directory, or "" for the dataDir.
func (p Place) Path() string {
	_, path, _ := strings.Cut(string(p), ":")
	return path
}
