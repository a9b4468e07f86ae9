package volume

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"os"
	"slices"

	"google.golang.org/grpc"

	"github.com/codedvolume/codedvolume/internal/agent/shardread"
	"github.com/codedvolume/codedvolume/internal/agent/shardstore"
	"github.com/codedvolume/codedvolume/internal/agent/vfs"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/quorum"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// Export writes a sparse image of the volume with a name or ID, from at least k agents' directories.
// It never changes them. No engine may be writing to them meanwhile. progress may be nil.
func Export(ctx context.Context, name string, dirs []string, out *os.File, progress func(done, total int64)) error {
	return ExportSnapshot(ctx, name, nil, dirs, out, progress)
}

// ExportSnapshot is [Export] of a snapshot, or with nil of the volume itself.
func ExportSnapshot(ctx context.Context, name string, snapshot *format.SnapshotID, dirs []string, out *os.File, progress func(done, total int64)) error {
	shards, err := findShards(name, dirs)
	if err != nil {
		return err
	}
	first := shards[slices.IndexFunc(shards, func(s *shardstore.Shard) bool { return s != nil })]
	reader := newLogReader(ctx, first.Volume, first.Code, func() {})
	reports := make([]*quorum.Report, len(shards))
	for i, shard := range shards {
		if shard != nil {
			sum := shard.Summary()
			// Nothing appends to a directory that is being exported, which is all that fencing would add.
			sum.State.Granted.Epoch = math.MaxUint64
			reports[i] = &quorum.Report{State: sum.State, Open: sum.Open}
			reader.fetchers[i].setSource(directory{shard})
		}
	}
	view := quorum.Merge(first.Volume, reports)
	root, end := view.Root, format.Segment{ID: view.Root.Open}
	if snapshot != nil {
		root, err = asOf(root, *snapshot)
	} else if root.IsOpen() {
		end.Length, err = view.Tail().End()
	}
	var x *index
	if err == nil {
		x, err = loadIndex(ctx, reader, root, end, Tuning{}, maxReadPatience)
	}
	if err == nil {
		err = writeImage(ctx, reader, x, root.SizeBytes, out, progress)
	}
	if err != nil {
		return fmt.Errorf("export volume %s, which needs %d up-to-date directories: %w", name, first.Volume.Code.K, err)
	}
	return nil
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

func writeImage(ctx context.Context, reader *logReader, x *index, size int64, out *os.File, progress func(done, total int64)) error {
	if err := errors.Join(out.Truncate(0), out.Truncate(size)); err != nil {
		return err
	}
	var done int64
	read := func(pieces []piece) error { return reader.read(ctx, pieces, maxReadPatience) }
	err := x.copyOut(read, func(p []byte, offset int64) error {
		n, err := out.WriteAt(p, offset)
		if done += int64(n); progress != nil {
			progress(done, x.liveBlocks*format.BlockBytes)
		}
		return err
	})
	if err != nil {
		return err
	}
	return out.Sync()
}

// directory reads a shard without an agent.
type directory struct{ shard *shardstore.Shard }

func (d directory) Read(_ context.Context, r *agentpb.ReadRequest) (*agentpb.ReadResponse, error) {
	size, err := shardread.ResponseBytes(r.GetRanges())
	if err != nil {
		return nil, err
	}
	return shardread.Ranges(d.shard, r.GetRanges(), size), nil
}

func (d directory) Headers(_ context.Context, r *agentpb.HeadersRequest, _ ...grpc.CallOption) (*agentpb.HeadersResponse, error) {
	return shardread.Headers(d.shard, peer.SegmentID(r.GetSegment()), r.GetFrom(), r.GetTo()), nil
}
