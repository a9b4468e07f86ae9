package csi

import (
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
)

func (r *rig) awaitHealth(want ...string) {
	r.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(pollInterval) {
		response, err := r.node.NodeGetVolumeHealth(r.Context(), &csi.NodeGetVolumeHealthRequest{VolumeId: r.orders.VolumeID})
		r.must(err)
		var reasons []string
		for _, entry := range response.GetVolumeHealth().GetHealthStatuses() {
			reasons = append(reasons, entry.GetReason())
		}
		if slices.Equal(reasons, want) {
			return
		}
		if time.Now().After(deadline) {
			r.Fatalf("the health is %v, and not %v", response, want)
		}
	}
}

func TestHealthFollowsTheShardsAndTheEngine(t *testing.T) {
	r := newRig(t, "")
	r.use("pod")
	r.awaitHealth()
	r.stopAgents[0]()
	r.awaitHealth("ShardsLost")
	r.stopAgents[1]()
	r.awaitHealth("IOWaits", "ShardsLost")
	r.startAgent(0)
	r.startAgent(1)
	r.sendOrders()
	r.awaitHealth()
	r.killEngine()
	r.awaitHealth("NoEngine")
}

func TestTheProbeFailsWithoutTheSocket(t *testing.T) {
	socket := filepath.Join(t.TempDir(), "s")
	go func() { _ = Serve(t.Context(), socket, nil, nil, slog.New(slog.DiscardHandler)) }()
	probe := func() int {
		response := httptest.NewRecorder()
		ProbeHandler(socket).ServeHTTP(response, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil))
		return response.Code
	}
	for deadline := time.Now().Add(patience); probe() != http.StatusOK; time.Sleep(pollInterval) {
		if time.Now().After(deadline) {
			t.Fatal("the probe never passes")
		}
	}
	if err := os.Remove(socket); err != nil {
		t.Fatal(err)
	}
	if probe() == http.StatusOK {
		t.Error("the probe passes with no socket")
	}
}
