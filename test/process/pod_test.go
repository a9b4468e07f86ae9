package process

import (
	"errors"
	"io"
	"reflect"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/blockdev"
	"github.com/codedvolume/codedvolume/test/process/rig"
)

const steppedAside = 75

// expectOver demands that a container has ended for good, and has told the kubelet why.
func expectOver(t *testing.T, p *rig.Pod, container, cause string) {
	t.Helper()
	expectExit(t, map[string]*rig.Process{"engine": p.Engine.Process, "holder": p.Holder}[container], 0, cause)
	if words := p.LastWords(container); !strings.Contains(words, cause) {
		t.Errorf("the termination log of the %s says %q, want %q", container, words, cause)
	}
}

func TestAPodsEngineIsReplacedUnderItsDevice(t *testing.T) {
	t.Parallel()
	c := newVolume(t, fourTwo, 4*mib)
	p := c.NewPod()
	// Only the first engine is bound by this.
	p.Orders.MinEpoch, p.Orders.MaxEpoch = 7, 7
	p.Start()
	first, s := p.Announced()[0], newShadow(t, p.Engine.Device, 4*mib, block)
	restart := func() {
		t.Helper()
		waiting := background(s.read)
		expectWaiting(t, waiting, 100*time.Millisecond)
		p.StartEngine()
		p.AwaitServing()
		rig.Must(t, await(t, waiting))
		s.verify()
		now := p.Announced()
		if now[0].Health = first.Health; len(now) != 1 || !reflect.DeepEqual(now[0], first) {
			t.Fatalf("the announcement was %+v, and is now %+v", first, now)
		}
	}

	// A crash of the process.
	s.scribble()
	p.Engine.KillChild()
	s.verify()

	// An upgrade.
	s.scribble()
	p.Engine.Signal(syscall.SIGTERM)
	expectExit(t, p.Engine.Process, steppedAside, "stepped aside")
	if len(p.Announced()) != 1 || p.LastWords("engine") != "" {
		t.Errorf("an engine that stepped aside left the announcements %v, and said %q", p.Announced(), p.LastWords("engine"))
	}
	restart()

	// The kill of the whole container, and then an image that cannot resume, which is taken back.
	s.scribble()
	p.Engine.Kill()
	p.StartEngine("--tls-dir", t.TempDir())
	p.Engine.AwaitLog("ca.crt", 2)
	p.Engine.Signal(syscall.SIGTERM)
	if code := p.Engine.Wait(); code != steppedAside {
		t.Fatalf("the engine that could not resume exited with %d:\n%s", code, p.Engine.Stderr())
	}
	p.Orders.SizeBytes *= 2
	restart()
	rig.Await(t, rig.Patience, "the device to grow", func() bool {
		size, err := s.device.Seek(0, io.SeekEnd)
		return err == nil && size == p.Orders.SizeBytes
	})

	expectSmall(t, p.Holder)

	s.scribble()
	s.close()
	p.Orders.Stop = true
	p.SendOrders()
	expectOver(t, p, "engine", "stopped cleanly")
	expectOver(t, p, "holder", "stopped cleanly")
	s.open(c.Attach().Device)
	s.verify()
}

func TestAPodThatIsStoppedKeepsClosedFiles(t *testing.T) {
	t.Parallel()
	for name, stop := range map[string]func(*testing.T, *rig.Pod){
		"both at once": func(t *testing.T, p *rig.Pod) {
			// The holder's signal comes first, so that no delay can make this an upgrade.
			p.Holder.Signal(syscall.SIGTERM)
			p.Engine.Signal(syscall.SIGTERM)
			expectOver(t, p, "engine", "stopped cleanly")
			expectOver(t, p, "holder", "stopped cleanly")
			if left := p.Announced(); len(left) != 0 {
				t.Errorf("the engine left %v", left)
			}
		},
		"the engine well before the holder": func(t *testing.T, p *rig.Pod) {
			p.Engine.Signal(syscall.SIGTERM)
			expectExit(t, p.Engine.Process, steppedAside, "stepped aside")
			p.Holder.Signal(syscall.SIGTERM)
			expectOver(t, p, "holder", "no engine")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newVolume(t, twoOne, 64*mib)
			p := c.NewPod()
			p.Orders.FSType, p.Orders.Format = "ext4", true
			dir, unmount := rig.Mount(t, p.Start().Engine.Device, "ext4", "")
			// Its successor still has the order to format.
			p.Engine.KillChild()
			p.Engine.AwaitLog("msg=serving", 2)
			check := writeUnsynced(t, dir, "ext4")
			stop(t, p)
			unmount()
			check(c.Attach().Device)
		})
	}
}

func TestAPodWhoseHolderDiesMakesNoSecondDevice(t *testing.T) {
	t.Parallel()
	c := newVolume(t, twoOne, mib)
	p := c.NewPod().Start()
	s := newShadow(t, p.Engine.Device, mib, block)
	s.scribble()
	p.Holder.Kill()
	expectOver(t, p, "engine", "holder has ended: it crashed or was killed")
	s.expectFailed(background(s.read))
	if left := p.Announced(); len(left) != 0 {
		t.Errorf("the engine left %v", left)
	}

	p.StartHolder()
	expectOver(t, p, "holder", "no second device")
	p.StartEngine()
	expectOver(t, p, "engine", "holder has ended")
	// The engine had time to flush.
	s.open(c.Attach().Device)
	s.verify()
}

func TestAPodThatWasFencedWhileItsEngineWasDownEnds(t *testing.T) {
	t.Parallel()
	c := newVolume(t, twoOne, mib)
	p := c.NewPod().Start()
	stale := newShadow(t, p.Engine.Device, mib, block)
	stale.scribble()
	p.Engine.Kill()
	waiting := background(stale.read)

	// The volume has been used elsewhere, and is free again.
	e := c.Attach()
	s := newShadow(t, e.Device, mib, block)
	s.write(0, mib)
	s.close()
	e.Stop()

	p.StartEngine()
	stale.expectFailed(waiting)
	expectOver(t, p, "engine", "fenced")
	expectOver(t, p, "holder", "fenced")
	if left := p.Announced(); len(left) != 0 {
		t.Errorf("the engine left %v", left)
	}
	s.open(c.Attach().Device)
	s.verify()
}

func TestADeviceThatGetsNoEngineFails(t *testing.T) {
	t.Parallel()
	p := newVolume(t, twoOne, mib).NewPod().Start("--engine-timeout", "1s")
	s := newShadow(t, p.Engine.Device, mib, block)
	p.Engine.Kill()
	s.expectFailed(background(s.read))
	expectOver(t, p, "holder", "no engine for 1s")
	if err := blockdev.Check(t.Context(), p.Engine.Device, p.Tag); !errors.Is(err, blockdev.ErrGone) {
		t.Errorf("Check returned %v", err)
	}
	p.StartEngine()
	expectOver(t, p, "engine", "no engine for 1s")
}

func TestAPodThatCannotAttachEnds(t *testing.T) {
	t.Parallel()
	c := newVolume(t, twoOne, mib)
	for cause, spoil := range map[string]func(*rig.Pod){
		"same --tag": func(p *rig.Pod) { p.StartEngine("--tag", "another") },
		"before its device was ready": func(p *rig.Pod) {
			p.Orders.Agents[0].Address, p.Orders.Agents[1].Address = "", ""
			p.StartEngine()
			p.Engine.KillChild()
		},
	} {
		p := c.NewPod()
		p.StartHolder()
		spoil(p)
		expectOver(t, p, "engine", cause)
		expectOver(t, p, "holder", cause)
	}
}

// startStuckResume leaves an engine that has too few agents to resume, and a read that waits for it.
func startStuckResume(t *testing.T, c *rig.Cluster) (*rig.Pod, *shadow, <-chan error) {
	t.Helper()
	p := c.NewPod().Start()
	s := newShadow(t, p.Engine.Device, mib, block)
	s.scribble()
	c.KillAgents(0, 1)
	p.Engine.KillChild()
	waiting := background(s.read)
	rig.Await(t, rig.Patience, "the engine to say why I/O waits", func() bool {
		return strings.Contains(p.Announced()[0].Health.Waiting, "taking over the device: ")
	})
	return p, s, waiting
}

func TestAResumeThatWaitsForAgentsIsAliveAndSaysWhy(t *testing.T) {
	t.Parallel()
	c := newVolume(t, twoOne, mib)
	p, s, waiting := startStuckResume(t, c)
	rig.Must(t, await(t, background(func() error { return blockdev.Check(t.Context(), p.Engine.Device, p.Tag) })))
	p.Engine.Signal(syscall.SIGTERM)
	expectExit(t, p.Engine.Process, steppedAside, "stepped aside")

	p.StartEngine()
	c.StartAgents()
	rig.Must(t, await(t, waiting))
	s.verify()
	rig.Await(t, rig.Patience, "the engine to take that back", func() bool { return p.Announced()[0].Health.Waiting == "" })
}

func TestAnEngineSaysWhichHoldersItCanResumeUnder(t *testing.T) {
	t.Parallel()
	rig.Run(t, binary, "engine", "--check-holder", "1")
	for _, version := range []string{"0", "2"} {
		expectRefusal(t, rig.Start(t, nil, binary, "engine", "--check-holder", version), "the holder has version "+version)
	}
}
