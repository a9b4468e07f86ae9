package process

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
	"github.com/codedvolume/codedvolume/test/process/rig"
)

func TestAPodChangesTheCodeUnderItsDevice(t *testing.T) {
	t.Parallel()
	const size = 4 * mib
	c := newVolume(t, msrcode.Params{K: 3, R: 3, Construction: msrcode.ReedSolomon}, size)
	r := directoryRepo(t, c, t.TempDir())
	e, m := filledVolume(t, c, 8*mib)
	m.detach(e)
	r.backup()
	p := c.NewPod()
	next := p.CreateLaterLog(twoOne)
	if status := c.Command("status", rig.VolumeName); !strings.Contains(status.Succeed(), "3+3") || !strings.Contains(status.Stderr(), next.LogID) {
		t.Errorf("before the change, the status is:\n%s%s", status.Stdout(), status.Stderr())
	}

	p.Start()
	s := newShadow(t, p.Engine.Device, size, block)
	for offset := 0; offset < size; offset += 256 * block {
		s.write(offset, 256*block)
	}
	p.Orders.Change = &handoff.Change{To: next}
	p.SendOrders()
	// An engine that is killed during the switch leaves it to the next to find that.
	for _, step := range []string{"step=begun", "step=switched|has moved to another log"} {
		logged := regexp.MustCompile(step)
		rig.Await(t, rig.Patience, step, func() bool {
			s.scribble()
			return logged.MatchString(p.Engine.Stderr())
		})
		p.Engine.KillChild()
		s.verify()
	}
	p.Orders.Volume, p.Orders.Change = next, nil
	p.SendOrders()
	s.scribble()
	p.Engine.KillChild()
	s.verify()
	s.close()
	p.Orders.Stop = true
	p.SendOrders()
	expectOver(t, p, "engine", "stopped cleanly")

	// The commands know the volume by its name and its first ID, and go by the switch.
	oldOnly := listing(c, slices.Concat([]string{"", "", ""}, c.Addresses[3:])...)
	expectRefusal(t, c.Command("attach", rig.VolumeName), "has 3 shards")
	expectRefusal(t, oldOnly.Command("attach", rig.VolumeName), next.LogID)
	r.c = listing(c, c.Addresses[:3]...)
	if status := r.c.StatusOf(next.VolumeID); status.ID != next.VolumeID || len(status.Shards) != 3 {
		t.Errorf("the status is %+v", status)
	}
	e = r.c.Attach()
	s.open(e.Device)
	s.verify()
	s.close()
	e.Stop()
	if b := r.backup(); b.ReadBytes > size || b.DataBytes <= size {
		t.Errorf("the next backup read %d of %d bytes", b.ReadBytes, b.DataBytes)
	}
	expectOutput(t, c.Command("delete", rig.VolumeName), "deleted 9 shards")
}
