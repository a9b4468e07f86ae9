package process

import (
	"syscall"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/test/process/rig"
)

func TestDeleteBetweenTwoEnginesIsRefused(t *testing.T) {
	t.Parallel()
	c := newVolume(t, twoOne, mib)
	e := c.Attach()
	s := newShadow(t, e.Device, mib, block)
	s.scribble()
	rig.Must(t, s.device.Sync())
	// The holder alone is stopped, until the command has found that there is no engine.
	e.Signal(syscall.SIGSTOP)
	e.KillChild()
	awaitNoStream(t, c)
	deletion := c.Command("delete", rig.VolumeName)
	deletion.AwaitLog("about to resume", 1)
	e.Signal(syscall.SIGCONT)
	expectRefusal(t, deletion, "attached")
	s.verify()
}

// crashRepeatedly ends an engine that has settled, and then so many that cannot, for want of agents.
func crashRepeatedly(c *rig.Cluster, p *rig.Pod, unsettled int) {
	c.KillAgents(c.Shards()...)
	for range 1 + unsettled {
		p.Engine.KillChild()
	}
}

func TestAPodsHolderLeavesTimeToTakeBackABadImage(t *testing.T) {
	t.Parallel()
	c := newVolume(t, twoOne, mib)
	p := c.NewPod().Start("--engine-timeout", "30s")
	s := newShadow(t, p.Engine.Device, mib, block)
	s.scribble()
	crashRepeatedly(c, p, 12)
	rig.Await(t, rig.Patience, "the engine to say that it resumes", func() bool {
		announced := p.Announced()
		return p.Holder.Exited() || len(announced) == 1 && announced[0].Health.Resuming
	})
	c.StartAgents()
	s.verify()
	rig.Await(t, rig.Patience, "the engine to take that back", func() bool { return !p.Announced()[0].Health.Resuming })
}

func TestAPodsHolderGivesUpOnEnginesThatKeepCrashing(t *testing.T) {
	t.Parallel()
	const patience = 3 * time.Second
	c := newVolume(t, twoOne, mib)
	p := c.NewPod().Start("--engine-timeout", patience.String())
	s := newShadow(t, p.Engine.Device, mib, block)
	crashRepeatedly(c, p, 9)
	time.Sleep(patience)
	p.Engine.KillChild()
	s.expectFailed(background(s.read))
	expectOver(t, p, "holder", "10 engines in a row")
}
