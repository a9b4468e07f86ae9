package pod

import (
	"context"
	"errors"
	"testing"

	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/codedvolume/codedvolume/internal/engine/blockdev"
)

// answering is a backend whose writes return at once.
type answering struct {
	blockdev.Backend
	err error
}

func (a *answering) WriteAt(context.Context, []byte, int64) error { return a.err }

func (a *answering) ReadAt(context.Context, []byte, int64) error { return a.err }

func TestFailedRequestKeepsItsErrorAndCountsNoBytes(t *testing.T) {
	backend := &answering{err: errors.New("fenced")}
	m := meterBackend(backend, promauto.With(nil), nil)
	if err := m.WriteAt(t.Context(), make([]byte, 4096), 0); !errors.Is(err, backend.err) {
		t.Errorf("error = %v", err)
	}
	if failed, bytes := testutil.ToFloat64(m.write.errors), testutil.ToFloat64(m.write.bytes); failed != 1 || bytes != 0 {
		t.Errorf("it counted %v errors and %v bytes", failed, bytes)
	}
}

func TestAnEagerRequestIsCountedBeforeItIsDone(t *testing.T) {
	m, counted := meterBackend(&answering{}, promauto.With(nil), nil), make(chan float64)
	m.BeginWrite(t.Context(), make([]byte, 4096), 0, func(error) { counted <- testutil.ToFloat64(m.write.bytes) })
	m.BeginRead(t.Context(), make([]byte, 8192), 0, func(error) { counted <- testutil.ToFloat64(m.read.bytes) })
	if a, b := <-counted, <-counted; min(a, b) != 4096 || max(a, b) != 8192 {
		t.Errorf("it counted %v and %v bytes", a, b)
	}
}

func TestMeteringAllocatesNothing(t *testing.T) {
	m, block, ctx := meterBackend(&answering{}, promauto.With(nil), nil), make([]byte, 4096), t.Context()
	if allocations := testing.AllocsPerRun(100, func() { _ = m.WriteAt(ctx, block, 0) }); allocations != 0 {
		t.Errorf("a write allocates %v times", allocations)
	}
}

func BenchmarkMetering(b *testing.B) {
	m, block, ctx := meterBackend(&answering{}, promauto.With(nil), nil), make([]byte, 4096), b.Context()
	for b.Loop() {
		_ = m.WriteAt(ctx, block, 0)
	}
}
