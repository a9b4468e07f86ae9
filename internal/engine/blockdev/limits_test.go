package blockdev

import (
	"context"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/throttle"
)

func awaitMerging(t *testing.T, d *Device, nomerges string) {
	t.Helper()
	eventually(t, "nomerges to be "+nomerges, func() bool {
		text, _ := os.ReadFile("/sys/block/" + filepath.Base(d.Path()) + "/queue/nomerges")
		return string(text) == nomerges+"\n"
	})
}

// At the lowest limit, each of these backlogs would last for several minutes.
func TestABacklogUnderALimitEndsWhenItMust(t *testing.T) {
	t.Parallel()
	const bytes = 36 * mib
	for name, end := range map[string]func(context.Context, *Device) error{
		"a snapshot": func(ctx context.Context, d *Device) error { return d.WriteBack(ctx, true) },
		"a stop":     func(ctx context.Context, d *Device) error { return d.Close(ctx) },
		"no limit":   func(_ context.Context, d *Device) error { d.SetLimits(throttle.Limits{}); return nil },
		"a failure":  func(_ context.Context, d *Device) error { d.Fail(); return nil },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := newMemory(bytes)
			d, _ := open(t, m)
			d.SetLimits(throttle.Limits{IOPS: throttle.MinIOPS})
			awaitMerging(t, d, "2")
			began := time.Now()
			block, written := random(t, SectorBytes), make(chan error, 1)
			cached, err := os.OpenFile(d.Path(), os.O_RDWR, 0)
			must(t, err)
			for off := int64(0); off < bytes; off += 2 * SectorBytes {
				write(t, cached, block, off)
			}
			go func() { written <- cached.Sync() }()
			eventually(t, "some writes", func() bool { return m.storedBytes() >= 4*SectorBytes })
			if stored := m.storedBytes() / SectorBytes; float64(stored) > 3+throttle.MinIOPS*time.Since(began).Seconds() {
				t.Errorf("%d writes have passed in %s", stored, time.Since(began))
			}
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			must(t, end(ctx, d))
			select {
			case err = <-written:
			case <-ctx.Done():
				t.Fatal("the writes still wait")
			}
			_ = cached.Close()
			if want := bytes / 2; name != "a failure" && m.storedBytes() != want {
				t.Errorf("%d of %d bytes are stored: %v", m.storedBytes(), want, err)
			}
		})
	}
}

func TestALimitedDeviceReadsWhatWasWritten(t *testing.T) {
	t.Parallel()
	d, _ := open(t, newMemory(8*mib))
	d.SetLimits(throttle.Limits{IOPS: 200, BytesPerSecond: 16 * mib})
	f := openDirect(t, d.Path())
	// The kernel cuts the last inside a sector.
	for _, p := range [][]byte{random(t, SectorBytes), random(t, 2*mib), random(t, SectorBytes), random(t, 2*mib)[512:][:mib]} {
		write(t, f, p, mib)
		expect(t, f, p, mib)
	}
	d.SetLimits(throttle.Limits{BytesPerSecond: 16 * mib})
	awaitMerging(t, d, "0")
}
