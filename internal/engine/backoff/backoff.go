// Package backoff spaces out the engine's attempts at something that keeps failing.
package backoff

import "time"

const (
	// First is the pause after the second failure. The first is retried at once.
	First = 50 * time.Millisecond
	// Max is the longest pause.
	Max = time.Second
)

// Next returns the pause that follows one, which is zero at the start.
func Next(delay time.Duration) time.Duration { return min(max(2*delay, First), Max) }
