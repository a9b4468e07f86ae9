package policy

import (
	"time"

	"github.com/codedvolume/codedvolume/pkg/agent"
)

const (
	// fillPolls is the least number of surveys between two reports of a copy's progress.
	fillPolls = 2
	// fillStallPolls is how long a copy may show no progress before its pace counts for nothing.
	fillStallPolls = 30
)

// FillProgress is how far the copy to a new log has come.
type FillProgress struct {
	CopiedBytes, LeftBytes int64
	// BytesPerSecond is zero while the pace is unknown.
	BytesPerSecond int64
	At             time.Time
}

// SecondsLeft reports false while the pace is unknown.
func (p FillProgress) SecondsLeft() (int64, bool) {
	if p.BytesPerSecond <= 0 {
		return 0, false
	}
	return (p.LeftBytes + p.BytesPerSecond - 1) / p.BytesPerSecond, true
}

// TrackFill takes the health of the new log. It returns last itself while there is nothing new, so that a copy which
// stands still causes no writes.
func (c *Cluster) TrackFill(last FillProgress, next Assessment) FillProgress {
	copied, left := agent.Filled(next.Held)
	elapsed, poll := c.At.Sub(last.At).Abs(), c.settings.PollInterval
	switch silent := !next.CanAttach() || copied == 0 && left == 0; {
	case elapsed < fillPolls*poll:
		return last
	case silent, copied == last.CopiedBytes && left == last.LeftBytes:
		if elapsed >= fillStallPolls*poll {
			last.BytesPerSecond = 0
		}
		return last
	}
	p := FillProgress{CopiedBytes: copied, LeftBytes: left, At: c.At.Truncate(time.Microsecond)}
	p.BytesPerSecond = int64(float64(max(copied-last.CopiedBytes, 0)) / elapsed.Seconds())
	if last.BytesPerSecond > 0 {
		// The engine stores its progress only now and then, so one gap alone says little.
		p.BytesPerSecond = (p.BytesPerSecond + last.BytesPerSecond) / 2
	}
	return p
}
