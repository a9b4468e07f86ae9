package format

import "math"

// Grant is an epoch and the engine that holds it.
type Grant struct {
	Epoch uint64
	// Token is the engine's random number, or zero if the holder is not known.
	Token uint64
}

// Admits reports whether an agent that has given g may give next.
func (g Grant) Admits(next Grant) bool {
	return next.Epoch > g.Epoch || next.Epoch == g.Epoch && (g.vacant() || g.Token == next.Token)
}

// State is everything that an agent has promised about one shard. Its slices are never changed in
// place, so a copy of the struct is a snapshot.
type State struct {
	Volume Volume
	Shard  int
	Self   Member
	// Claims lists, by shard, the newest disk known. A root that writes to an older one is refused.
	Claims []Member
	// Reserved is the newest epoch that an engine has asked for, and Granted the newest that may write.
	Reserved, Granted Grant
	// Frozen is the newest root under which appends are refused.
	Frozen RootVersion
	// Witness is set if this disk is in Root's write set and has lost nothing of the open segment.
	// What it lacks there was then never acknowledged.
	Witness bool
	// AckBound, unless zero, is an offset of the open segment past which nothing was or will be
	// acknowledged. A disk outside the write set learns it from witnesses.
	AckBound uint32
	// JournalLost is set if the disk may lack a journal entry that its shard acknowledged: the disk is new,
	// restored or damaged. It is stored from V2 on.
	JournalLost bool
	// ScrubbedUnix is when the last scrub ended.
	ScrubbedUnix int64
	Root         Root
}

// EncodeState returns s in its stored form, which has the format version of its root.
func EncodeState(s *State) []byte {
	e := begin(kindState, s.Root.Format)
	e.volume(s.Volume)
	e.uint(uint64(s.Shard))
	e.member(s.Self)
	for _, m := range s.Claims {
		e.member(m)
	}
	for _, g := range []Grant{s.Reserved, s.Granted} {
		e.uint(g.Epoch)
		e.uint(g.Token)
	}
	e.version(s.Frozen)
	e.bool(s.Witness)
	e.uint(uint64(s.AckBound))
	e.uint(uint64(s.ScrubbedUnix))
	if s.Root.Format >= V2 {
		e.bool(s.JournalLost)
	}
	e.root(&s.Root)
	return e.seal()
}

// DecodeState reverses [EncodeState].
func DecodeState(b []byte) (State, error) {
	d := open(kindState, b)
	d.require(len(b) <= MaxStateBytes, "it is too long")
	s := State{Volume: d.volume()}
	if d.err != nil {
		return State{}, d.err
	}
	shards := s.Volume.Shards()
	s.Shard = int(d.upTo(uint64(shards - 1)))
	s.Self, s.Claims = d.member(), d.members(shards)
	s.Reserved, s.Granted = Grant{d.uint(), d.uint()}, Grant{d.uint(), d.uint()}
	s.Frozen, s.Witness, s.AckBound = d.version(), d.bool(), d.offset()
	s.ScrubbedUnix = int64(d.upTo(math.MaxInt64))
	s.JournalLost = d.format >= V2 && d.bool()
	s.Root = d.root(shards)
	return s, d.finish()
}
