package csi

import (
	"net"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
)

func TestAPausedEngineIsReported(t *testing.T) {
	r := newRig(t, "")
	r.use("pod")
	device := r.device()
	if reports := r.reports("another"); len(reports) != 0 {
		t.Errorf("a caller who lacks the tag is told %v", reports)
	}
	file, err := os.OpenFile(r.path("pod"), os.O_WRONLY, 0)
	r.must(err)
	defer file.Close()
	defer func() { _ = r.engine.Process.Signal(syscall.SIGCONT) }()
	r.must(r.engine.Process.Signal(syscall.SIGSTOP))
	r.awaitReport("an engine that does not answer", func(report handoff.Report) bool { return report.Unresponsive })
	r.awaitHealth("EngineHung")

	watch := r.node.watch(device.Tag)
	stalls := func() bool {
		watch.stalled(device.Path, time.Now())
		return watch.stalled(device.Path, time.Now().Add(stallPatience))
	}
	if stalls() {
		t.Error("an idle device counts as stalled")
	}
	flushed := make(chan error)
	go func() { flushed <- file.Sync() }()
	r.awaitReport("a flush that does not end", func(report handoff.Report) bool { return stalls() && report.Pending })

	r.must(r.engine.Process.Signal(syscall.SIGCONT))
	r.must(<-flushed)
	r.awaitReport("an engine that serves", func(report handoff.Report) bool { return !report.Unresponsive && !report.Pending && !stalls() })
	r.killEngine()
	r.awaitHealth("NoEngine")
	if reports := r.reports(device.Tag); len(reports) != 0 {
		t.Errorf("a dead engine is reported as %v", reports)
	}
}

func TestTheNodeTriesTheAgentsThatItsEngineLacks(t *testing.T) {
	r := newRig(t, "")
	r.use("pod")
	connected := func(want ...bool) func(handoff.Report) bool {
		return func(report handoff.Report) bool {
			return slices.EqualFunc(report.Health.Links, want, func(link handoff.Link, up bool) bool { return link.Connected == up })
		}
	}
	r.awaitReport("three links", connected(true, true, true))

	// The node can connect to this, and the engine never hears an agent there.
	mute, err := net.Listen("tcp", "127.0.0.1:0")
	r.must(err)
	defer mute.Close()
	r.orders.Agents[0].Address = mute.Addr().String()
	r.sendOrders()
	r.stopAgents[1]()
	r.awaitReport("an idle engine that waits, and a node that reaches shard 0 alone", func(report handoff.Report) bool {
		return connected(false, false, true)(report) && report.Health.Waiting != "" && slices.Equal(report.NodeReaches, []int{0})
	})
}
