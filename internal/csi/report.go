package csi

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/moby/sys/mountinfo"

	"github.com/codedvolume/codedvolume/internal/engine/blockdev"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
)

const (
	// answerPatience is how long an engine may leave the kernel without an answer that needs no I/O.
	answerPatience = 5 * time.Second
	// stallPatience is how long a device may finish no request. An engine that waits for agents says so sooner.
	stallPatience = 30 * time.Second
	// reportPatience is how long a report waits for each thing that it asks. A later one has the answer.
	reportPatience = 500 * time.Millisecond
	dialTimeout    = 3 * time.Second
)

// engineWatch is what the plugin keeps between looks at one engine.
type engineWatch struct {
	life, provocation lookout[error]
	filesystem        lookout[string]
	reach             lookout[[]int]
	flow              flowWatch

	mu sync.Mutex
	// finished is the device's count of requests at busySince, since when it has had some in flight.
	finished  string
	busySince time.Time
	growth    growth
}

// ReportHandler tells the manager how the engines that it names are doing. An engine's tag is the UID of its
// pod, so a caller who cannot read those learns nothing.
func (n *Node) ReportHandler() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		reports, err := n.report(r.URL.Query()[handoff.TagParameter])
		if err == nil {
			err = json.NewEncoder(w).Encode(reports)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	})
}

func (n *Node) report(tags []string) (handoff.Reports, error) {
	devices, mounts, err := n.survey()
	if err != nil {
		return nil, err
	}
	var mu sync.Mutex
	var looks sync.WaitGroup
	reports := handoff.Reports{}
	for _, d := range devices {
		if slices.Contains(tags, d.Tag) {
			looks.Go(func() {
				if report, err := n.examine(d, mounts, reportPatience); err == nil {
					mu.Lock()
					defer mu.Unlock()
					reports[d.Tag] = report
				}
			})
		}
	}
	looks.Wait()
	return reports, nil
}

// survey returns the node's devices, the highest epoch first, and its mounts. It forgets the engines that have gone.
func (n *Node) survey() ([]handoff.Device, []*mountinfo.Info, error) {
	mounts, err := mountinfo.GetMounts(mountinfo.FSTypeFilter("ext4", "xfs"))
	if err != nil {
		return nil, nil, err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	devices, err := handoff.AllDevices(n.deviceDir)
	if err == nil {
		maps.DeleteFunc(n.watches, func(tag string, _ *engineWatch) bool {
			return !slices.ContainsFunc(devices, func(d handoff.Device) bool { return d.Tag == tag })
		})
	}
	return devices, mounts, err
}

func (n *Node) watch(tag string) *engineWatch {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.watches[tag] == nil {
		n.watches[tag] = &engineWatch{}
	}
	return n.watches[tag]
}

// examine looks at an engine from outside. It fails with errNoEngine if that has ended.
func (n *Node) examine(d handoff.Device, mounts []*mountinfo.Info, patience time.Duration) (handoff.Report, error) {
	watch, report := n.watch(d.Tag), handoff.Report{Health: d.Health}
	verdict, owed := watch.life.ask(patience, func() error { return blockdev.Check(context.Background(), d.Path, d.Tag) })
	switch {
	case errors.Is(verdict, blockdev.ErrGone):
		return report, errNoEngine
	case owed >= answerPatience:
		report.Unresponsive = true
	case verdict != nil:
		return report, verdict
	}
	report.Stalled, report.Pending = watch.stalled(d.Path, time.Now()), watch.flow.pending(readFlow(d.Path, time.Now()))
	report.NodeReaches, _ = watch.reach.ask(patience, func() []int { return reachable(d.Health.Links) })
	if d.FSType != "" {
		report.Filesystem = n.examineFilesystem(d, mounts, watch, patience)
	}
	return report, nil
}

// examineFilesystem reads the volume's mishap after the mounts, so it never takes the mount that is part of
// a check for one that has passed it.
func (n *Node) examineFilesystem(d handoff.Device, mounts []*mountinfo.Info, watch *engineWatch, patience time.Duration) handoff.Filesystem {
	if m := n.mishapOf(d.VolumeID); m.tag == d.Tag {
		return m.Filesystem
	}
	number, err := deviceNumber(d.Path)
	// The staging mount is the first.
	i := slices.IndexFunc(mounts, func(m *mountinfo.Info) bool { return deviceOf(m) == number })
	if err != nil || i < 0 {
		return handoff.Filesystem{}
	}
	if why := watch.failure(mounts[i], patience); why != "" {
		return handoff.Filesystem{State: handoff.Failed, Detail: why}
	}
	return handoff.Filesystem{State: handoff.Mounted}
}

// failure says why a mounted filesystem has failed, or returns "". One that keeps it waiting has not.
func (w *engineWatch) failure(m *mountinfo.Info, patience time.Duration) string {
	listed := listedFailure(m)
	if listed != "" {
		return listed
	}
	if felt, owed := w.filesystem.ask(patience, func() string { return feltFailure(m) }); owed == 0 {
		return felt
	}
	return ""
}

// stalled goes by the kernel's counts, so it needs nothing of the engine.
func (w *engineWatch) stalled(path string, now time.Time) bool {
	finished, busy := deviceActivity(path)
	w.mu.Lock()
	defer w.mu.Unlock()
	if !busy {
		w.busySince = time.Time{}
		return false
	}
	if w.busySince.IsZero() || finished != w.finished {
		w.finished, w.busySince = finished, now
	}
	return now.Sub(w.busySince) >= stallPatience
}

// deviceActivity returns a text that changes whenever the device finishes a request, and whether it has any in flight.
func deviceActivity(path string) (finished string, busy bool) {
	counts := deviceCounts(path, "stat")
	if len(counts) <= statFlushes {
		return "", false
	}
	return fmt.Sprintln(counts[statReads], counts[statWrites], counts[statDiscards], counts[statFlushes]), counts[statInFlight] != "0"
}

// reachable tries the agents that an engine is not connected to. If the node fares no better, nor would a new engine.
func reachable(links []handoff.Link) (shards []int) {
	reached := make([]bool, len(links))
	var dials sync.WaitGroup
	for shard, link := range links {
		if !link.Connected && link.Address != "" {
			dials.Go(func() {
				if conn, err := (&net.Dialer{Timeout: dialTimeout}).DialContext(context.Background(), "tcp", link.Address); err == nil {
					reached[shard] = true
					_ = conn.Close() // Nothing was sent.
				}
			})
		}
	}
	dials.Wait()
	for shard, ok := range reached {
		if ok {
			shards = append(shards, shard)
		}
	}
	return shards
}
