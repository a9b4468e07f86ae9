package process

import (
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/throttle"
	"github.com/codedvolume/codedvolume/test/process/rig"
)

// expectLimited demands only that reads are no quicker than a limit, which a busy machine cannot upset.
func expectLimited(t *testing.T, device string, iops float64) {
	t.Helper()
	f, err := os.OpenFile(device, os.O_RDONLY|syscall.O_DIRECT, 0)
	rig.Must(t, err)
	defer f.Close()
	page, err := syscall.Mmap(-1, 0, block, syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_ANON|syscall.MAP_PRIVATE)
	rig.Must(t, err)
	defer func() { rig.Must(t, syscall.Munmap(page)) }()
	const reads, burst = 20, 4
	began := time.Now()
	for range reads {
		_, err := f.ReadAt(page, 0)
		rig.Must(t, err)
	}
	if took := time.Since(began); reads > burst+iops*took.Seconds() {
		t.Errorf("%d reads took %s under a limit of %v a second", reads, took, iops)
	}
}

const limitsChanged = "the limits have changed"

func TestTheLimitsOfAnAttachOutliveItsEngine(t *testing.T) {
	t.Parallel()
	c := newVolume(t, twoOne, mib)
	expectRefusal(t, c.Command("attach", "--iops=9", rig.VolumeName), "at least 10")
	expectRefusal(t, c.Command("attach", "--bytes-per-second=100", rig.VolumeName), "at least 1Mi")
	e := c.Attach("--iops=20")
	expectLimited(t, e.Device, 20)
	e.KillChild()
	e.AwaitLog(limitsChanged, 2)
	expectLimited(t, e.Device, 20)
}

func TestAPodFollowsTheLimitsInItsOrders(t *testing.T) {
	t.Parallel()
	p := newVolume(t, twoOne, 64*mib).NewPod()
	p.Orders.FSType, p.Orders.Format, p.Orders.Limits = "ext4", true, throttle.Limits{IOPS: 20}
	expectLimited(t, p.Start().Engine.Device, 20)
	p.Orders.Limits.IOPS = 10
	p.SendOrders()
	p.Engine.AwaitLog(limitsChanged, 2)
	p.Engine.KillChild()
	p.Engine.AwaitLog(limitsChanged, 3)
	expectLimited(t, p.Engine.Device, 10)
	p.Orders.Limits = throttle.Limits{}
	p.SendOrders()
	p.Engine.AwaitLog("iops=0 bytesPerSecond=0", 1)
}
