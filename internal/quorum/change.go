package quorum

import "github.com/codedvolume/codedvolume/internal/format"

// Change returns the newest root's record of a change of code. It is certain if every later attach will find it too.
func (v View) Change() (change format.Change, certain bool) {
	if !v.Quorate() {
		return format.Change{}, false
	}
	return v.Root.Change, v.settled(func(r *format.Root) bool { return r.Change == v.Root.Change })
}

// Succeeded reports whether a later log of a volume has taken over. Its engine says so only after the log before it
// has committed the switch, so one shard's word is enough, and stays true when that log is gone.
func Succeeded(s *format.State) bool { return s.Volume.Revision > 0 && !s.Root.Copying }
