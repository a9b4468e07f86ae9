package hedge

import (
	"testing"
	"time"
)

const waited = 20 * time.Millisecond

func TestNeedlessHedgesStayASmallShareOfTheTraffic(t *testing.T) {
	var b Budget
	now, hedged := time.Unix(1000, 0), 0
	for range 10000 {
		now = now.Add(time.Millisecond)
		b.Earn(1)
		if b.Spend(now, waited, 4) {
			hedged += 4
		}
	}
	if hedged < 100 || hedged > 250 {
		t.Errorf("10000 units of traffic allowed %d of hedges", hedged)
	}
}

func TestNeededHedgesAreFree(t *testing.T) {
	var b Budget
	now := time.Unix(1000, 0)
	for i := range 100 {
		if !b.Spend(now, waited, 1024) {
			t.Fatalf("hedge %d was refused", i)
		}
		b.Refund(1024)
	}
}

func TestAnEmptyBudgetStillGetsRoundAnAgent(t *testing.T) {
	now := time.Unix(1000, 0)
	for _, c := range []struct {
		later, waited time.Duration
		allowed       bool
	}{{0, waited, false}, {0, overdue, true}, {amnesty, waited, true}} {
		var b Budget
		b.Spend(now, waited, 1<<20)
		if ok := b.Spend(now.Add(c.later), c.waited, 1); ok != c.allowed {
			t.Errorf("%+v: allowed is %t", c, ok)
		}
	}
}
