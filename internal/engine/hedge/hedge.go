// Package hedge rations hedges: requests that ask other agents for what a late one has yet to do. A hedge
// gets round one slow agent. When all are slow it only adds load, so those that prove needless are limited.
package hedge

import "time"

const (
	// overdue is how long a request waits before it is hedged whatever the budget.
	overdue = 500 * time.Millisecond

	// A budget earns a unit for every share that are used, and saves up to burst of them. After amnesty with
	// no hedge it allows one, so that a caller whom a slow agent holds back can find its way round that.
	share   = 50
	burst   = 16
	amnesty = 10 * time.Second
)

// Budget counts traffic in some unit. The zero value is full. It is not safe for concurrent use.
type Budget struct {
	// owed is how many units of ordinary traffic would pay for the hedges so far.
	owed      int64
	lastHedge time.Time
}

// Earn counts ordinary traffic.
func (b *Budget) Earn(units int64) { b.owed = max(b.owed-units, 0) }

// Spend reports whether a request that has waited so long may have a hedge of so many units, and counts it if so.
func (b *Budget) Spend(now time.Time, waited time.Duration, units int64) bool {
	if now.Sub(b.lastHedge) >= amnesty {
		b.Pardon()
	}
	if b.owed >= burst*share && waited < overdue {
		return false
	}
	b.owed, b.lastHedge = b.owed+units*share, now
	return true
}

// Pardon allows one hedge, whatever the earlier ones have cost.
func (b *Budget) Pardon() { b.owed = min(b.owed, (burst-1)*share) }

// Refund takes back a hedge that has proved to be needed.
func (b *Budget) Refund(units int64) { b.Earn(units * share) }
