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

// found is what the directories hold of one log of a volume.
type found struct {
	volume format.Volume
	// shards and reports go by shard. The report is that of the best copy, and nil if no copy has a state.
	shards  []copies
	reports []*quorum.Report
	// unloaded says why shards that exist could not be opened.
	unloaded error
	// outdated, unless nil, says that the volume's contents are in a log which the directories do not hold.
	outdated error
}

// find returns every copy of each shard of the current log of the one volume with a name or ID.
func find(name string, dirs []string) (f found, err error) {
	var stores []*shardstore.Store
	var all []*shardstore.Shard
	for _, dir := range dirs {
		store, err := shardstore.OpenReadOnly(vfs.Dir(dir), slog.New(slog.DiscardHandler))
		if err != nil {
			return f, fmt.Errorf("open %s: %w", dir, err)
		}
		if err := store.Unloaded(); err != nil {
			f.unloaded = errors.Join(f.unloaded, fmt.Errorf("%s: %w", dir, err))
		}
		stores, all = append(stores, store), append(all, store.Shards()...)
	}
	logs, err := logsNamed(name, all)
	if err != nil {
		return f, err
	}
	if len(logs) == 0 {
		return f, errors.Join(fmt.Errorf("none of the directories holds a volume named %s", name), f.unloaded)
	}
	views := make([]quorum.View, len(logs))
	for i := range logs {
		for _, c := range logs[i].shards {
			logs[i].reports = append(logs[i].reports, c.report())
		}
		views[i] = quorum.Merge(logs[i].volume, logs[i].reports)
	}
	current, outdated := quorum.Current(views)
	f.volume, f.shards, f.reports, f.outdated = logs[current].volume, logs[current].shards, logs[current].reports, outdated
	for _, store := range stores {
		if slices.ContainsFunc(store.Shards(), func(s *shardstore.Shard) bool { return s.Volume.ID == f.volume.ID }) {
			continue
		}
		if shard := store.Stateless(f.volume); shard != nil {
			f.shards[shard.Index] = append(f.shards[shard.Index], shard)
		}
	}
	return f, nil
}

// logsNamed sorts the shards of the one volume with a name or ID by log. The ID of any of its logs will do.
func logsNamed(name string, all []*shardstore.Shard) (logs []found, err error) {
	var identity format.VolumeID
	ambiguous := func(a, b format.VolumeID) error {
		return fmt.Errorf("volumes %s and %s are both named %s: give the ID of one", a, b, name)
	}
	for _, shard := range all {
		if !format.Named(shard.Volume, name) {
			continue
		}
		if identity = cmp.Or(identity, format.Identity(shard.Volume)); identity != format.Identity(shard.Volume) {
			return nil, ambiguous(identity, format.Identity(shard.Volume))
		}
	}
	for _, shard := range all {
		if format.Identity(shard.Volume) != identity {
			continue
		}
		i := slices.IndexFunc(logs, func(l found) bool { return l.volume.ID == shard.Volume.ID })
		if i < 0 {
			i, logs = len(logs), append(logs, found{volume: shard.Volume, shards: make([]copies, shard.Volume.Shards())})
		}
		if !shard.Volume.Same(logs[i].volume) {
			return nil, ambiguous(logs[i].volume.ID, shard.Volume.ID)
		}
		logs[i].shards[shard.Index] = append(logs[i].shards[shard.Index], shard)
	}
	return logs, nil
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
