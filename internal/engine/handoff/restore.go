package handoff

import "github.com/codedvolume/codedvolume/internal/backup/access"

// Backup is what a volume is restored from. Every engine of one volume is given the same ID, so each can go on
// with what the last one wrote.
type Backup struct {
	Repository access.Place `json:"repository"`
	ID         string       `json:"id"`
	// Namespace is the one whose backup the volume may have. It is empty for a backup that was made with no cluster.
	Namespace string `json:"namespace,omitempty"`
}
