package pod

import (
	"context"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/codedvolume/codedvolume/internal/engine/blockdev"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
)

// latencyBuckets run from a write that only reaches memory to one that waits for a node.
var latencyBuckets = []float64{.0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, 1, 5, 30}

// backend is what a device is served from: a volume, or something that stands for one.
type backend interface {
	blockdev.Resumable
	Status() volume.Status
}

// metered is a backend whose requests are counted and timed.
type metered struct {
	blockdev.Eager
	read, write, discard, flush meter
}

// meter holds one operation's series, so that a request looks up no labels and allocates nothing.
type meter struct {
	seconds       prometheus.Observer
	bytes, errors prometheus.Counter
}

// newMetered takes the volume's name as namespace/name. With a nil registerer, nothing is served.
func newMetered(vol backend, fullName string, registerer prometheus.Registerer) blockdev.Resumable {
	namespace, name, _ := strings.Cut(fullName, "/")
	labels, factory := prometheus.Labels{"namespace": namespace, "volume": name}, promauto.With(registerer)

	gauge := func(name, help string, value func(volume.Status) int64) {
		factory.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help, ConstLabels: labels},
			func() float64 { return float64(value(vol.Status())) })
	}
	gauge("codedvolume_volume_live_bytes", "Bytes that are written and not discarded.",
		func(s volume.Status) int64 { return s.LiveBytes })
	gauge("codedvolume_map_page_bytes", "Bytes of the block map's pages, cached or not.", func(s volume.Status) int64 { return s.Map.PageBytes })
	factory.NewCounterFunc(prometheus.CounterOpts{
		Name: "codedvolume_map_page_reads_total", Help: "Pages of the block map that were read because they were not cached.", ConstLabels: labels,
	}, func() float64 { return float64(vol.Status().Map.Read) })
	gauge("codedvolume_io_waiting", "1 while I/O waits for shards or for space.", func(s volume.Status) int64 {
		if s.Waiting != "" {
			return 1
		}
		return 0
	})
	return struct {
		*metered
		blockdev.Durability
	}{meterBackend(vol, factory, labels), vol}
}

func meterBackend(backend blockdev.Backend, factory promauto.Factory, labels prometheus.Labels) *metered {
	byOp := []string{"op"}
	seconds := factory.NewHistogramVec(prometheus.HistogramOpts{
		Name: "codedvolume_io_duration_seconds", Help: "Time that requests spent in the engine.", ConstLabels: labels, Buckets: latencyBuckets,
	}, byOp)
	bytes := factory.NewCounterVec(prometheus.CounterOpts{
		Name: "codedvolume_io_bytes_total", Help: "Bytes of the requests that succeeded.", ConstLabels: labels,
	}, byOp)
	errors := factory.NewCounterVec(prometheus.CounterOpts{
		Name: "codedvolume_io_errors_total", Help: "Requests that failed.", ConstLabels: labels,
	}, byOp)
	of := func(op string) meter {
		return meter{seconds.WithLabelValues(op), bytes.WithLabelValues(op), errors.WithLabelValues(op)}
	}
	return &metered{Eager: blockdev.AsEager(backend), read: of("read"), write: of("write"), discard: of("discard"), flush: of("flush")}
}

// record returns err.
func (m *meter) record(start time.Time, bytes int64, err error) error {
	m.seconds.Observe(time.Since(start).Seconds())
	if err != nil {
		m.errors.Inc()
	} else {
		m.bytes.Add(float64(bytes))
	}
	return err
}

func (m *metered) ReadAt(ctx context.Context, p []byte, off int64) error {
	start := time.Now()
	return m.read.record(start, int64(len(p)), m.Eager.ReadAt(ctx, p, off))
}

func (m *metered) WriteAt(ctx context.Context, p []byte, off int64) error {
	start := time.Now()
	return m.write.record(start, int64(len(p)), m.Eager.WriteAt(ctx, p, off))
}

func (m *metered) BeginRead(ctx context.Context, p []byte, off int64, done func(error)) {
	start := time.Now()
	m.Eager.BeginRead(ctx, p, off, func(err error) { done(m.read.record(start, int64(len(p)), err)) })
}

func (m *metered) BeginWrite(ctx context.Context, p []byte, off int64, done func(error)) {
	start := time.Now()
	m.Eager.BeginWrite(ctx, p, off, func(err error) { done(m.write.record(start, int64(len(p)), err)) })
}

func (m *metered) Discard(ctx context.Context, off, length int64) error {
	start := time.Now()
	return m.discard.record(start, max(length, 0), m.Eager.Discard(ctx, off, length))
}

func (m *metered) Flush(ctx context.Context) error {
	start := time.Now()
	return m.flush.record(start, 0, m.Eager.Flush(ctx))
}
