package writeset

import (
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
)

// Action is one of the types below. The caller carries it out before it calls [Machine.Next] again.
type Action interface{ action() }

// Request says who gets a message. If Ticket is not zero, their answers go to [Machine.Answered].
type Request struct {
	To     format.ShardSet
	Ticket Ticket
}

// Wait means that there is nothing to do until the next event or, unless it is zero, until a time.
type Wait struct{ Until time.Time }

// Drop ends the streams of shards that did not answer in time. The machine has given up on them already.
type Drop struct{ Shards format.ShardSet }

// Probe sends an empty request.
type Probe struct{ Request }

// SendEntry sends the last entry that was made, under the root that opened a segment.
type SendEntry struct {
	Request
	Segment format.SegmentID
}

// Seal ends the filling of the first record that has not been sent.
type Seal struct{}

// Append encodes the first record that has not been sent, for an offset of a segment of which the whole
// write set has synced so much. Events may be reported meanwhile. [Machine.Appending] then says where it goes.
type Append struct {
	Segment        format.SegmentID
	Offset, Synced uint32
}

// Propose completes a root with the contents of the log, and sends it. The open segment ends at what the
// whole write set has synced, so every record that was on its way counts as not sent again.
type Propose struct {
	Request
	// Root has its Format, Version, Members, WriteSet, Open, NextSegment and Journal.
	Root format.Root
}

// Commit means that all its members have stored the root that was last proposed.
type Commit struct {
	// Open is the segment that it opens, or zero.
	Open     format.SegmentID
	WriteSet format.ShardSet
	// Changed is set if it opens a segment, and with other members than the root before.
	Changed bool
	// Raised, unless zero, is the format version that it has raised the volume to.
	Raised format.Version
	// Collect tells members that the root with Sequence is committed, so that they free what it leaves out,
	// and the entries up to Covered.
	Collect  Request
	Sequence uint64
	Covered  format.EntryID
}

// Stop means that the log is closed, or cannot be, and that nothing more will be sent.
type Stop struct{}

func (Wait) action()      {}
func (Drop) action()      {}
func (Probe) action()     {}
func (SendEntry) action() {}
func (Seal) action()      {}
func (Append) action()    {}
func (Propose) action()   {}
func (Commit) action()    {}
func (Stop) action()      {}
