// Package nodecheck defines what `codedvolume`, run on a node, tells `kubectl coded doctor` and `top`.
// The two may be of different releases, so fields may be added, and never changed.
package nodecheck

// Command is the subcommand of codedvolume that prints a Report as JSON. Its arguments are agents' addresses.
const Command = "check-node"

// Report is what a node can do.
type Report struct {
	// Device says why FUSE or loop devices cannot be used, with the remedy. It is empty if both can.
	Device string `json:"device,omitempty"`
	// Unreachable has the error for each address that took no connection.
	Unreachable map[string]string `json:"unreachable,omitempty"`
}
