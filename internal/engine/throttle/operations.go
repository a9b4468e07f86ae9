package throttle

import (
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/ledger"
)

// The kernel cuts a transfer after 128 pages, and does not say which requests were one. So a request is taken for the
// rest of another if it comes straight after it, in time and on the device, and the other was long enough to be cut.
const (
	// operationBytes is the most that counts as one operation.
	operationBytes = 1 << 20
	// cutBytes is the least that 128 pages hold.
	cutBytes = 504 << 10
	// openOperations is how many may be interleaved, by callers on several processors.
	openOperations = 8
)

// operation is one that may yet get more parts.
type operation struct {
	kind       ledger.Kind
	end, bytes int64
	seen       time.Time
}

type operations struct {
	open [openOperations]operation
	next int
}

// continues notes a request, and reports whether it is part of an operation that was seen within the gap.
func (o *operations) continues(r *ledger.Request, now time.Time, gap time.Duration) bool {
	for i := range o.open {
		if op := &o.open[i]; op.kind == r.Kind && op.end == r.Offset && op.bytes+r.Length <= operationBytes && now.Sub(op.seen) <= gap {
			op.end, op.bytes, op.seen = op.end+r.Length, op.bytes+r.Length, now
			return true
		}
	}
	if r.Length >= cutBytes {
		o.open[o.next], o.next = operation{r.Kind, r.Offset + r.Length, r.Length, now}, (o.next+1)%openOperations
	}
	return false
}
