// Package export reads a volume from agents' directories, with no agent and no cluster.
package export

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"os"
	"slices"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc"

	"github.com/codedvolume/codedvolume/internal/agent/shardread"
	"github.com/codedvolume/codedvolume/internal/agent/shardstore"
	"github.com/codedvolume/codedvolume/internal/agent/vfs"
	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/quorum"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// Image writes a sparse image of the volume with a name or ID, from at least k agents' directories. It
// never changes them. No engine may be writing to them meanwhile. With a snapshot, it writes that instead.
// progress may be nil.
func Image(ctx context.Context, name string, snapshot *format.SnapshotID, dirs []string, out *os.File, progress func(done, total int64)) error {
	shards, err := findShards(name, dirs)
	if err != nil {
		return err
	}
	first := shards[slices.IndexFunc(shards, func(s *shardstore.Shard) bool { return s != nil })]
	reader := logread.New(first.Volume, first.Code)
	reports := make([]*quorum.Report, len(shards))
	for i, shard := range shards {
		if shard != nil {
			sum := shard.Summary()
			// Nothing appends to a directory that is being exported, which is all that fencing would add.
			sum.State.Granted.Epoch = math.MaxUint64
			reports[i] = &quorum.Report{State: sum.State, Open: sum.Open, Entries: sum.Entries}
			reader.SetSource(i, directory{shard})
		}
	}
	c, err := load(ctx, reader, quorum.Merge(first.Volume, reports), snapshot)
	if err == nil {
		err = writeImage(ctx, reader, c, out, progress)
	}
	if err != nil {
		return fmt.Errorf("export volume %s, which needs %d up-to-date directories: %w", name, first.Volume.Code.K, err)
	}
	return nil
}

// contents is a log, and the journal entries that follow it.
type contents struct {
	sizeBytes int64
	index     *index.Index
	entries   []format.Entry
}

// load returns the contents of the volume, or of a snapshot.
func load(ctx context.Context, reader *logread.Reader, view quorum.View, snapshot *format.SnapshotID) (c contents, err error) {
	root, end := view.Root, logread.End{}
	if snapshot != nil {
		root, err = root.AsOf(*snapshot)
	} else {
		// No more shards will come to settle a doubt. If the image needs the record, reading it fails.
		end, err = reader.FindEnd(ctx, view, logread.MaxPatience)
	}
	if err != nil {
		return c, err
	}
	c.sizeBytes = root.SizeBytes
	if c.index, err = index.Load(ctx, reader, root, end.Segment, 0, logread.MaxPatience); err == nil && snapshot == nil {
		c.entries, err = reader.ReadJournal(ctx, view, c.index.Covered(), logread.MaxPatience)
	}
	return c, err
}

// findShards returns, by number, the newest copy of each shard of the one volume with a name or ID.
func findShards(name string, dirs []string) ([]*shardstore.Shard, error) {
	var shards []*shardstore.Shard
	var volume format.Volume
	var found format.ShardSet
	var unloaded error
	for _, dir := range dirs {
		store, err := shardstore.OpenReadOnly(vfs.Dir(dir), slog.New(slog.DiscardHandler))
		if err != nil {
			return nil, fmt.Errorf("open %s: %w", dir, err)
		}
		if err := store.Unloaded(); err != nil {
			unloaded = errors.Join(unloaded, fmt.Errorf("%s: %w", dir, err))
		}
		for _, shard := range store.Shards() {
			if shard.Volume.Name != name && shard.Volume.ID.String() != name {
				continue
			}
			if shards == nil {
				volume, shards = shard.Volume, make([]*shardstore.Shard, shard.Volume.Shards())
			}
			if !shard.Volume.Same(volume) {
				return nil, fmt.Errorf("volumes %s and %s are both named %s: give the ID of one", volume.ID, shard.Volume.ID, name)
			}
			if other := shards[shard.Index]; other == nil || shard.State().Root.Version.Compare(other.State().Root.Version) > 0 {
				shards[shard.Index], found = shard, found.With(shard.Index)
			}
		}
	}
	if shards == nil {
		return nil, errors.Join(fmt.Errorf("none of the directories holds a volume named %s", name), unloaded)
	}
	if found.Len() < volume.Code.K {
		return nil, errors.Join(fmt.Errorf("volume %s needs %d different shards, and the directories hold only shards %v", name, volume.Code.K, found.List()), unloaded)
	}
	return shards, nil
}

func writeImage(ctx context.Context, reader *logread.Reader, c contents, out *os.File, progress func(done, total int64)) error {
	if err := errors.Join(out.Truncate(0), out.Truncate(c.sizeBytes)); err != nil {
		return err
	}
	var done int64
	read := func(pieces []logread.Piece) error { return reader.Read(ctx, pieces, logread.MaxPatience) }
	err := c.index.CopyOut(read, func(p []byte, offset int64) error {
		n, err := out.WriteAt(p, offset)
		if done += int64(n); progress != nil {
			progress(done, c.index.LiveBytes())
		}
		return err
	})
	if err != nil {
		return err
	}
	for _, e := range c.entries {
		if err := e.EachOp(func(op format.Op, blocks []byte) error { return applyOp(out, op, blocks) }); err != nil {
			return err
		}
	}
	return out.Sync()
}

// applyOp writes or discards blocks of an image.
func applyOp(out *os.File, op format.Op, blocks []byte) error {
	offset, length := int64(op.Start)*format.BlockBytes, int64(op.Count)*format.BlockBytes
	if op.Discard {
		if unix.Fallocate(int(out.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, length) == nil {
			return nil
		}
		blocks = make([]byte, length) // The filesystem has no holes.
	}
	_, err := out.WriteAt(blocks, offset)
	return err
}

// directory reads a shard without an agent.
type directory struct{ shard *shardstore.Shard }

func (d directory) StartRead(r *agentpb.ReadRequest, answered peer.Answered) {
	go func() {
		if size, err := shardread.ResponseBytes(r.GetRanges()); err != nil {
			answered(nil, err)
		} else {
			answered(shardread.Ranges(d.shard, r.GetRanges(), size), nil)
		}
	}()
}

func (d directory) Headers(_ context.Context, r *agentpb.HeadersRequest, _ ...grpc.CallOption) (*agentpb.HeadersResponse, error) {
	return shardread.Headers(d.shard, peer.SegmentID(r.GetSegment()), r.GetFrom(), r.GetTo()), nil
}

func (d directory) Entries(ctx context.Context, r *agentpb.EntriesRequest, _ ...grpc.CallOption) (*agentpb.EntriesResponse, error) {
	return shardread.Entries(ctx, d.shard, peer.EntryID(r.GetFrom()))
}
