package volume

import "time"

// A filesystem frees space by a commit, which writes some blocks for the first time, and it cannot say which
// writes those are. So while the disks are full, a trickle of new blocks gets through. A writer that never
// stops takes hours to use a real disk's reserve that way.
const (
	trickleBytesPerSecond = 32 << 10
	trickleBurstBytes     = 2 << 20
	// A write of more than smallWriteBytes is seldom a commit. It waits until the whole burst has been saved.
	smallWriteBytes = 256 << 10
)

// trickle counts the new blocks that are written while the disks are full. The zero value has its whole burst.
type trickle struct {
	// savedAt is when all that has been let through will have been made up for.
	savedAt time.Time
}

// admit reports whether so many bytes of new blocks may be written now, and counts them if so.
func (t *trickle) admit(now time.Time, bytes int64) bool {
	toSave := func(bytes int64) time.Duration { return time.Duration(bytes) * time.Second / trickleBytesPerSecond }
	owed := max(t.savedAt.Sub(now), 0)
	if bytes > smallWriteBytes && owed > 0 || bytes <= smallWriteBytes && owed+toSave(bytes) > toSave(trickleBurstBytes) {
		return false
	}
	t.savedAt = now.Add(owed + toSave(bytes))
	return true
}
