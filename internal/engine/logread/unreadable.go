package logread

import (
	"errors"
	"fmt"

	"github.com/codedvolume/codedvolume/internal/format"
)

// ErrLost marks a read of a block that is beyond decoding, and would be if every shard that is out of reach came back.
var ErrLost = errors.New("beyond decoding")

// Fate is what became of a block of a read.
type Fate int

const (
	// Filled blocks have been read.
	Filled Fate = iota
	// Waiting blocks need a shard that is out of reach.
	Waiting
	// Lost blocks are beyond decoding.
	Lost
)

// faults says what is wrong with the shards of a record.
type faults struct {
	segment format.SegmentID
	// Offset is where the record starts. It is zero for blocks that have no record.
	Offset uint32
	// blank holds the shards whose agents say that they do not have the volume.
	silent, blank, missing, damaged format.ShardSet
	// older holds the shards that had an older disk to wait for when they were asked.
	older format.ShardSet
}

// UnreadableError says that too few shards gave a record, and what is wrong with the others. After a read of
// pieces, it also knows which of their blocks are missing: all others have been filled.
type UnreadableError struct {
	faults
	lost, waiting bool
	fates         map[payloadPlace]Fate
}

// payloadPlace is where a block starts in the log.
type payloadPlace struct {
	segment      format.SegmentID
	record, from uint32
}

func (e *UnreadableError) Error() string {
	if e.Offset == 0 {
		return "the log does not have the block's bytes, which were " + ErrLost.Error()
	}
	text := fmt.Sprintf("the record at offset %d of segment %s cannot be read", e.Offset, e.segment)
	if e.lost {
		text += ", and is " + ErrLost.Error()
	}
	for _, group := range [...]struct {
		shards format.ShardSet
		what   string
	}{{e.silent, "do not answer"}, {e.blank | e.missing, "lack it"}, {e.damaged, "hold it damaged"}, {e.older, "may get it from a former copy"}} {
		if group.shards != 0 {
			text += fmt.Sprintf("; shards %v %s", group.shards.List(), group.what)
		}
	}
	return text
}

// Is matches [ErrLost] if any block is lost.
func (e *UnreadableError) Is(target error) bool { return target == ErrLost && e.lost }

// OnlyWaiting returns the error for a caller that has done without the lost blocks, and waits for others. It names none.
func (e *UnreadableError) OnlyWaiting() error {
	return &UnreadableError{faults: e.faults, waiting: true}
}

// note records the fate of the block at an offset of a piece. The text is about the first of the worst.
func (e *UnreadableError) note(p Piece, at int, fate Fate, why faults) {
	if e.fates == nil || fate == Lost && !e.lost {
		e.faults = why
	}
	if e.fates == nil {
		e.fates = map[payloadPlace]Fate{}
	}
	e.fates[payloadPlace{p.Segment, p.Span.Offset, p.From + uint32(at)}] = fate
	e.lost, e.waiting = e.lost || fate == Lost, e.waiting || fate == Waiting
}

// EachRun divides whole blocks of one of a read's pieces into runs of one fate. It calls visit, in order, with
// each run's first block and the one after its last, counted from the start of p. A nil error has only Filled ones.
func (e *UnreadableError) EachRun(p Piece, visit func(from, to uint32, fate Fate)) {
	blocks := format.Blocks(uint32(len(p.Into)))
	if e == nil {
		visit(0, blocks, Filled)
		return
	}
	fate := func(block uint32) Fate {
		return e.fates[payloadPlace{p.Segment, p.Span.Offset, p.From + block*format.BlockBytes}]
	}
	for from, to := uint32(0), uint32(1); from < blocks; to++ {
		if to == blocks || fate(to) != fate(from) {
			visit(from, to, fate(from))
			from = to
		}
	}
}

// Partly sorts the error of a read of pieces into one that says which blocks are missing, and any other.
func Partly(err error) (*UnreadableError, error) {
	var unreadable *UnreadableError
	if errors.As(err, &unreadable) && unreadable.fates != nil {
		return unreadable, nil
	}
	return nil, err
}

// MayPass reports whether any of what an error is about can be read once agents return.
func (r *Reader) MayPass(err error) bool {
	var unreadable *UnreadableError
	return errors.As(err, &unreadable) && unreadable.waiting
}

// awaited returns the shards whose return is worth waiting for. A blank disk has lost its pieces, unless so
// many shards are gone that the volume as a whole waits for one of them.
func (r *Reader) awaited(f faults) format.ShardSet {
	switch f.silent |= (f.older | r.olderDisks()) & (f.blank | f.missing | f.damaged); {
	case r.final:
		return 0
	case (f.silent | f.blank).Len() > r.info.Code.R:
		return f.silent | f.blank
	default:
		return f.silent
	}
}
