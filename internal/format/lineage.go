package format

import "cmp"

// tokenOwnBits is how many low bits of a token are an engine's own. The rest are those of its lineage.
const tokenOwnBits = 24

// Lineage names the engines that serve one device, each resuming where the last has died. A device holds writes
// that only it knows of, so its engines must never follow an engine of another. The zero value is that of an engine
// which resumes nothing.
type Lineage struct {
	// First is the grant of the first of them.
	First Grant
}

// Token turns a random number into an engine's token.
func (l Lineage) Token(random uint64) uint64 {
	if l == (Lineage{}) {
		return random | 1
	}
	return l.First.Token>>tokenOwnBits<<tokenOwnBits | random%(1<<tokenOwnBits) | 1
}

// BrokenBy reports whether a grant shows that a stranger has come since the first engine. One with no token
// shows nothing: a repair has it from the manager, and an engine that has written is known to any k shards, if only by
// the trace that [State.RefuseBelow] leaves.
func (l Lineage) BrokenBy(g Grant) bool {
	return l != Lineage{} && g.Token != 0 && g.Epoch >= l.First.Epoch && g.Token>>tokenOwnBits != l.First.Token>>tokenOwnBits
}

// MayReserve reports whether a shard lets the lineage have another epoch. A stranger that has only reserved one is
// about to fence, and goes first, unless it has lost that epoch to the lineage.
func (l Lineage) MayReserve(s *State) bool {
	lost := s.Reserved.Epoch == l.First.Epoch || s.Granted.Token != 0 && s.Granted.Epoch >= s.Reserved.Epoch
	return !l.BrokenBy(s.Granted) && (lost || !l.BrokenBy(s.Reserved))
}

// vacant reports whether a grant is no engine's own, since every engine's token is odd.
func (g Grant) vacant() bool { return g.Token%(1<<tokenOwnBits) == 0 }

// RefuseBelow shuts out the engines before an epoch whose holder is not known. The reservation keeps a trace of the last
// that is known: its token without the engine's own bits. Repairs would otherwise erase every sign of a stranger.
func (s *State) RefuseBelow(epoch uint64) {
	if epoch > s.Reserved.Epoch {
		s.Reserved = Grant{epoch, cmp.Or(s.Granted.Token, s.Reserved.Token) >> tokenOwnBits << tokenOwnBits}
	}
	if epoch > s.Granted.Epoch {
		s.Granted = Grant{Epoch: epoch}
	}
}
