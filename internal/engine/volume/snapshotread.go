package volume

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/blockmap"
	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// This file reads the blocks of a snapshot.

// A copy gives a block up for good, and a disk can fail reads for a moment. So a batch with a lost block is read
// again, up to batchRereads times, and maxRereads times for one open snapshot.
const (
	rereadPause  = 2 * time.Second
	batchRereads = 3
	maxRereads   = 30
)

// copyBlocks is how many of a volume's blocks ReadSnapshot reads at a time.
const copyBlocks = 1024

// Read fills p with the blocks of runs, end to end, and returns those that are beyond decoding, in the order of
// runs. It leaves zeros for them, as for blocks that hold nothing. If it misses a block because the snapshot has
// been dropped, the error matches [ErrNoSnapshot], or after [OpenCurrent] [ErrMovedOn].
func (s *Snapshot) Read(ctx context.Context, runs []format.Run, p []byte) (lost []format.Run, err error) {
	if lost, err = s.read(ctx, runs, p); err != nil {
		return nil, s.failed(s.info.ID, err)
	}
	return lost, nil
}

func (s *Snapshot) read(ctx context.Context, runs []format.Run, p []byte) (lost []format.Run, err error) {
	if err := s.checkRuns(runs, len(p)); err != nil {
		return nil, err
	}
	var pieces []logread.Piece
	var starts []uint64
	err = s.paging(ctx, s.index)(func(x *index.Index) (err error) {
		pieces, starts, err = x.ResolveRuns(runs, p)
		return err
	})
	if err != nil {
		return nil, err
	}
	unread, err := logread.Partly(s.fill(ctx, pieces))
	if err != nil || unread == nil {
		return nil, err
	}
	for i, piece := range pieces {
		unread.EachRun(piece, func(from, to uint32, fate logread.Fate) {
			if fate != logread.Filled {
				clear(piece.Into[from*format.BlockBytes : to*format.BlockBytes])
				lost = format.AppendRun(lost, format.Run{Start: starts[i] + uint64(from), End: starts[i] + uint64(to)})
			}
		})
	}
	return lost, nil
}

func (s *Snapshot) checkRuns(runs []format.Run, roomBytes int) error {
	var bytes int64
	for _, run := range runs {
		if run.Start > run.End || run.End > s.blocks() {
			return fmt.Errorf("blocks %d up to %d are not among its %d", run.Start, run.End, s.blocks())
		}
		bytes += run.LengthBytes()
	}
	if bytes > int64(roomBytes) {
		return fmt.Errorf("%d bytes do not fit in a buffer of %d", bytes, roomBytes)
	}
	return s.contact.life.cause()
}

// fill fills pieces. If its error names blocks, they are lost, and none is only out of reach.
func (s *Snapshot) fill(ctx context.Context, pieces []logread.Piece) error {
	// The first attempt needs no turn, so reads wait for each other only after they have failed.
	if s.attempt(ctx, pieces, logread.Patience) == nil {
		return nil
	}
	// Reading again cannot bring back a block that is in no record.
	recorded := slices.ContainsFunc(pieces, func(p logread.Piece) bool { return p.Span != format.Span{} })
	for tries := 0; ; tries++ {
		err := s.persist(ctx, func(patience time.Duration) error {
			return s.unlessFreed(ctx, s.attempt(ctx, pieces, patience))
		})
		if !errors.Is(err, ErrLost) || !recorded || tries == batchRereads || s.rereads.Add(1) > maxRereads {
			return err
		}
		if err := peer.Sleep(ctx, rereadPause); err != nil {
			return err
		}
	}
}

// unlessFreed returns the outcome of a read, once it has seen that a failure is not because the snapshot is gone. The
// caller has the turn.
func (s *Snapshot) unlessFreed(ctx context.Context, outcome error) error {
	switch {
	case outcome == nil:
		return nil
	case s.unkept:
		return s.contact.unlessMovedOn(ctx, s.root, outcome)
	default:
		return s.contact.unlessDropped(ctx, s.info.ID, outcome)
	}
}

// attempt reads pieces once. Several callers may each be sequential in a range of their own, so all are taken for
// one sequential reader, by one offset. The reader itself stops decoding whole records if little of them is used.
func (s *Snapshot) attempt(ctx context.Context, pieces []logread.Piece, patience time.Duration) error {
	return s.contact.reader.ReadRun(ctx, slices.Clone(pieces), 0, s.contact.tuning.RecordBytes, patience)
}

// LossError says that all of a snapshot has been read but for the blocks that it lists. It matches [ErrLost].
type LossError struct{ Loss format.Loss }

func (e LossError) Error() string { return fmt.Sprintf("%s are %v", e.Loss, ErrLost) }

func (LossError) Unwrap() error { return ErrLost }

// ReadSnapshot calls visit, in order, with each run of blocks that a snapshot maps, and returns the
// snapshot's size. It fences nobody and changes nothing. While too few shards answer it waits, until ctx ends.
// It goes round blocks that are beyond decoding, and then returns a [LossError] beside the size.
func ReadSnapshot(ctx context.Context, config Config, id format.SnapshotID, visit func(p []byte, offset int64) error) (size int64, err error) {
	s, err := OpenSnapshot(ctx, config, id)
	if err != nil {
		return 0, err
	}
	defer s.Close()
	var loss format.Loss
	buffer := make([]byte, copyBlocks*format.BlockBytes)
	for _, chunk := range s.index.Chunks() {
		for from := chunk; from < chunk+blockmap.ChunkBlocks; from += copyBlocks {
			lost, err := s.copyWindow(ctx, from, buffer, visit)
			if err != nil {
				return s.Size(), s.failed(id, err)
			}
			for _, run := range lost {
				loss.Blocks, loss.Runs = loss.Blocks+run.End-run.Start, format.AppendRun(loss.Runs, run)
			}
		}
	}
	if loss.Blocks > 0 {
		return s.Size(), s.failed(id, LossError{loss})
	}
	return s.Size(), nil
}

// copyWindow calls visit with the readable runs among copyBlocks blocks from one on, and returns the lost ones.
func (s *Snapshot) copyWindow(ctx context.Context, from uint64, buffer []byte, visit func(p []byte, offset int64) error) ([]format.Run, error) {
	runs, err := index.MappedRuns(s.paging(ctx, s.index), from, from+copyBlocks)
	if err != nil || len(runs) == 0 {
		return nil, err
	}
	lost, err := s.read(ctx, runs, buffer)
	if err != nil {
		return nil, err
	}
	ahead := lost
	for _, run := range runs {
		for next := run.Start; next < run.End; {
			gap := format.Run{Start: run.End, End: run.End}
			if len(ahead) > 0 && ahead[0].Start < run.End {
				gap, ahead = ahead[0], ahead[1:]
			}
			if readable := (format.Run{Start: next, End: gap.Start}); next < gap.Start {
				if err := visit(buffer[:readable.LengthBytes()], readable.OffsetBytes()); err != nil {
					return nil, err
				}
			}
			buffer, next = buffer[(gap.End-next)*format.BlockBytes:], gap.End
		}
	}
	return lost, nil
}
