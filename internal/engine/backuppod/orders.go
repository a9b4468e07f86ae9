package backuppod

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/codedvolume/codedvolume/internal/backup/access"
	"github.com/codedvolume/codedvolume/internal/backup/repository"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/format"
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

// Upload says what to make a backup of. Its agents change while the pod runs.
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

// agentFollower tells where a volume's agents are, by the last good orders. It is safe for concurrent use.
type agentFollower struct {
	path string

	mu     sync.Mutex
	volume handoff.Volume
}

// addresses reads the orders again. An agent whose address the manager has lost keeps its last one.
func (f *agentFollower) addresses() []string {
	o, err := readOrders(f.path)
	f.mu.Lock()
	defer f.mu.Unlock()
	if last := f.volume.Agents; err == nil && o.Upload != nil && len(o.Upload.Source.Agents) == len(last) {
		next := slices.Clone(o.Upload.Source.Agents)
		for i, a := range next {
			if a.Address == "" && a.Node == last[i].Node {
				next[i].Address = last[i].Address
			}
		}
		f.volume.Agents = next
	}
	return f.volume.Addresses()
}

func (f *agentFollower) olderDisks() format.ShardSet {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.volume.OlderDisks()
}
