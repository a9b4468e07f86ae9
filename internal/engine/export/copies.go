package export

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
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

// found is what the directories hold of one volume.
type found struct {
	volume format.Volume
	// shards and reports go by shard. The report is that of the best copy, and nil if no copy has a state.
	shards  []copies
	reports []*quorum.Report
	// unloaded says why shards that exist could not be opened.
	unloaded error
}

// find returns every copy of each shard of the one volume with a name or ID.
func find(name string, dirs []string) (f found, err error) {
	var others []*shardstore.Store
	for _, dir := range dirs {
		store, err := shardstore.OpenReadOnly(vfs.Dir(dir), slog.New(slog.DiscardHandler))
		if err != nil {
			return f, fmt.Errorf("open %s: %w", dir, err)
		}
		if err := store.Unloaded(); err != nil {
			f.unloaded = errors.Join(f.unloaded, fmt.Errorf("%s: %w", dir, err))
		}
		named := slices.DeleteFunc(store.Shards(), func(s *shardstore.Shard) bool { return s.Volume.Name != name && s.Volume.ID.String() != name })
		if len(named) == 0 {
			others = append(others, store)
		}
		for _, shard := range named {
			if f.shards == nil {
				f.volume, f.shards = shard.Volume, make([]copies, shard.Volume.Shards())
			}
			if !shard.Volume.Same(f.volume) {
				return f, fmt.Errorf("volumes %s and %s are both named %s: give the ID of one", f.volume.ID, shard.Volume.ID, name)
			}
			f.shards[shard.Index] = append(f.shards[shard.Index], shard)
		}
	}
	if f.shards == nil {
		return f, errors.Join(fmt.Errorf("none of the directories holds a volume named %s", name), f.unloaded)
	}
	for _, c := range f.shards {
		f.reports = append(f.reports, c.report())
	}
	for _, store := range others {
		if shard := store.Stateless(f.volume); shard != nil {
			f.shards[shard.Index] = append(f.shards[shard.Index], shard)
		}
	}
	return f, nil
}

// copies reads one shard, with no agent, from every directory that has it. A segment's name and an offset
// mean the same bytes for ever, so whatever passes its checksum is good, however old its copy is.
type copies []*shardstore.Shard

// report puts the copy first that knows the most, and returns what that says, or nil if there is none.
func (c copies) report() *quorum.Report {
	if len(c) == 0 {
		return nil
	}
	slices.SortStableFunc(c, func(x, y *shardstore.Shard) int {
		a, b := x.Summary(), y.Summary()
		return cmp.Or(
			b.State.Root.Version.Compare(a.State.Root.Version), cmp.Compare(b.State.Self.Generation, a.State.Self.Generation),
			trueFirst(!a.State.JournalLost, !b.State.JournalLost), cmp.Compare(b.Open.Synced, a.Open.Synced),
			lastEntry(b.Entries).Compare(lastEntry(a.Entries)), trueFirst(a.State.Witness, b.State.Witness),
		)
	})
	sum := c[0].Summary()
	// Nothing appends to a directory that is being exported, which is all that fencing would add.
	return quorum.Report{State: sum.State, Open: sum.Open, Entries: sum.Entries}.Halted()
}

func trueFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	default:
		return 1
	}
}

func lastEntry(held format.HeldEntries) format.EntryID {
	if len(held.Runs) == 0 {
		return held.Covered
	}
	last := held.Runs[len(held.Runs)-1]
	return format.EntryID{Epoch: last.Epoch, Sequence: last.Last}
}

func (c copies) StartRead(r *agentpb.ReadRequest, answered peer.Answered) {
	go func() { answered(c.read(r.GetRanges())) }()
}

// read takes each range from the first copy that has it intact. Where none has, the reader asks again block by block.
func (c copies) read(ranges []*agentpb.ReadRange) (*agentpb.ReadResponse, error) {
	size, err := shardread.ResponseBytes(ranges)
	if err != nil {
		return nil, err
	}
	m := shardread.Ranges(c[0], ranges, size)
	if len(c) == 1 || len(m.GetData()) == size {
		return m, nil
	}
	m = &agentpb.ReadResponse{}
	for one := range slices.Chunk(ranges, 1) {
		size, _ := shardread.ResponseBytes(one) // All have passed.
		result := agentpb.Outcome_OUTCOME_MISSING
		for _, shard := range c {
			part := shardread.Ranges(shard, one, size)
			if got := part.GetOutcomes()[0]; got != agentpb.Outcome_OUTCOME_MISSING {
				result = got
			}
			if result == agentpb.Outcome_OUTCOME_READ {
				m.Checksums, m.Data = append(m.Checksums, part.GetChecksums()...), append(m.Data, part.GetData()...)
				break
			}
		}
		m.Outcomes = append(m.Outcomes, result)
	}
	return m, nil
}

func (c copies) Headers(_ context.Context, r *agentpb.HeadersRequest, _ ...grpc.CallOption) (m *agentpb.HeadersResponse, err error) {
	for _, shard := range c {
		if m, err = shardread.Headers(shard, peer.SegmentID(r.GetSegment()), r.GetFrom(), r.GetTo()); len(m.GetHeaders()) > 0 {
			break
		}
	}
	return m, err
}

func (c copies) Entries(ctx context.Context, r *agentpb.EntriesRequest, _ ...grpc.CallOption) (m *agentpb.EntriesResponse, err error) {
	for _, shard := range c {
		if m, err = shardread.Entries(ctx, shard, peer.EntryID(r.GetFrom())); err == nil && len(m.GetEntries()) > 0 {
			break
		}
	}
	return m, err
}
