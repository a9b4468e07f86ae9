package recode

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/format"
)

func TestARootNeverGoesBackWithTheOrders(t *testing.T) {
	change := func(state format.ChangeState, id byte, revision uint32) format.Change {
		return format.Change{State: state, To: format.Volume{ID: format.VolumeID{id}, Revision: revision}}
	}
	const filling, withdrawn, switched = format.ChangeFilling, format.ChangeWithdrawn, format.ChangeSwitched
	var none format.Change
	for _, c := range []struct{ recorded, order, want format.Change }{
		{none, none, none},
		{none, change(filling, 1, 1), change(filling, 1, 1)},
		{none, change(withdrawn, 1, 1), change(withdrawn, 1, 1)},
		{change(filling, 2, 2), change(filling, 2, 2), change(filling, 2, 2)},
		{change(filling, 2, 2), change(withdrawn, 2, 2), change(withdrawn, 2, 2)},
		{change(filling, 2, 2), none, change(withdrawn, 2, 2)},
		{change(filling, 2, 2), change(filling, 1, 1), change(withdrawn, 2, 2)},
		{change(filling, 2, 2), change(filling, 3, 3), change(withdrawn, 2, 2)},
		{change(withdrawn, 2, 2), none, change(withdrawn, 2, 2)},
		{change(withdrawn, 2, 2), change(filling, 2, 2), change(withdrawn, 2, 2)},
		{change(withdrawn, 2, 2), change(filling, 9, 2), change(withdrawn, 2, 2)},
		{change(withdrawn, 2, 2), change(withdrawn, 9, 2), change(withdrawn, 9, 2)},
		{change(withdrawn, 2, 2), change(withdrawn, 1, 1), change(withdrawn, 2, 2)},
		{change(withdrawn, 2, 2), change(filling, 3, 3), change(filling, 3, 3)},
		{change(switched, 2, 2), change(withdrawn, 2, 2), change(switched, 2, 2)},
		{change(switched, 2, 2), change(filling, 3, 3), change(switched, 2, 2)},
	} {
		if got := decide(c.recorded, c.order); got != c.want {
			t.Errorf("%+v ordered over %+v gave %+v", c.order, c.recorded, got)
		}
	}
}

func TestWritesAreSlowedOnlyWhileTheCopyAdvances(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const batch, batches = 1 << 20, 100
		g := &gate{life: t.Context()}
		g.slow(true)
		g.earn(0, batch)
		copying, stop := context.WithCancel(t.Context())
		go func() {
			for range batches {
				time.Sleep(stallLimit / 10)
				g.earn(batch, batch)
			}
			time.Sleep(stallLimit / 10)
			stop()
		}()
		op, written := writeOf(0, 64<<10), 0
		for ; written <= batches*batch && g.enter(copying, op) == nil; written += 64 << 10 {
			g.leave(op)
		}
		if written != batches*batch/2 {
			t.Errorf("%d bytes were written beside a copy of %d", written, batches*batch)
		}
		<-copying.Done()
		if time.Sleep(stallLimit); !g.enterNow(op) {
			t.Error("a write waits for a copy that stands still")
		}
	})
}

func TestALostAddressIsKeptOnlyForTheSameDisk(t *testing.T) {
	orders := &handoff.Orders{Volume: handoff.Volume{VolumeID: format.VolumeID{1}.String(), K: 2, R: 1}}
	log, err := Describe(&orders.Volume)
	if err != nil {
		t.Fatal(err)
	}
	d := newDirectory(func() *handoff.Orders { return orders })
	orders.Agents = []handoff.Agent{{Node: "a", Address: "1"}, {Node: "b", Address: "2"}, {Node: "c", Address: "3"}}
	d.find(log)
	orders.Agents = []handoff.Agent{{Node: "a"}, {Node: "b", Path: "/mnt/a"}, {Node: "d"}}
	if got := d.find(log).Addresses(); got[0] != "1" || got[1] != "" || got[2] != "" {
		t.Errorf("the addresses are %q", got)
	}
}
