package backuppod

import (
	"encoding/json"
	"net/http"
	"sync/atomic"

	"github.com/codedvolume/codedvolume/internal/backup/repository"
)

// The manager asks a pod how far it is with an HTTP GET of ProgressPath on ProgressPort. The answer is a Progress
// in JSON, or null before the pod knows how much there is to do.
const (
	ProgressPort = 7002
	ProgressPath = "/progress"
)

// Progress counts the volume's bytes.
type Progress struct {
	DoneBytes  int64 `json:"doneBytes"`
	TotalBytes int64 `json:"totalBytes"`
}

// Meter keeps the latest progress, and serves it. The zero value is ready.
type Meter struct{ latest atomic.Pointer[Progress] }

func (m *Meter) set(p repository.Progress) {
	m.latest.Store(&Progress{DoneBytes: p.DoneBytes, TotalBytes: p.TotalBytes})
}

func (m *Meter) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(m.latest.Load()) // A caller that has gone asks again.
}
