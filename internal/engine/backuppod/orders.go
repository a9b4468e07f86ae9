package backuppod

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"github.com/codedvolume/codedvolume/internal/backup/access"
	"github.com/codedvolume/codedvolume/internal/backup/repository"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
)

// Orders is a pod's configuration, and holds no secret. The manager keeps it in an annotation of the pod, which the
// kubelet copies to a file. An upgrade leaves running pods alone, so fields may be added, and never changed.
type Orders struct {
	Place    access.Place `json:"place"`
	ReadOnly bool         `json:"readOnly,omitempty"`
	BackupID string       `json:"backupID"`
	// Upload is nil if the backup exists, and is to be verified.
	Upload *Upload `json:"upload,omitempty"`
}

// Upload says what to make a backup of. Its agents, and even its log, change while the pod runs.
type Upload struct {
	Source      handoff.Source         `json:"source"`
	Description repository.Description `json:"description"`
}

func readOrders(path string) (o Orders, err error) {
	data, err := os.ReadFile(filepath.Clean(path))
	if err != nil {
		return o, err
	}
	if err := json.Unmarshal(data, &o); err != nil {
		return o, fmt.Errorf("read %s: %w", path, err)
	}
	return o, nil
}

// sourceFollower tells where a volume is, by the last good orders. It is safe for concurrent use.
type sourceFollower struct {
	path string

	mu     sync.Mutex
	volume *handoff.Volume
}

// latest reads the orders again.
func (f *sourceFollower) latest() *handoff.Volume {
	f.mu.Lock()
	defer f.mu.Unlock()
	if o, err := readOrders(f.path); err == nil && o.Upload != nil {
		f.volume = &o.Upload.Source.Volume
	}
	return f.volume
}
