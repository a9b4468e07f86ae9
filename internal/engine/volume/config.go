package volume

import (
	"cmp"
	"log/slog"
	"time"

	"google.golang.org/grpc"

	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/keys"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

const (
	// DefaultMapCacheBytes holds the pages of about 32 GiB that were written at random. MinMapCacheBytes is the
	// least that a user may ask for.
	DefaultMapCacheBytes = 32 << 20
	MinMapCacheBytes     = 1 << 20
	// snapshotCacheBytes is enough for a snapshot, which is read in order.
	snapshotCacheBytes = 4 << 20
)

// Config says what to attach.
type Config struct {
	Volume format.Volume
	// Passphrases is empty unless the volume is encrypted. Any of them may open it, and each that is tried takes
	// about a tenth of a second. A volume that has no key yet gets one under the first.
	Passphrases []keys.Passphrase
	// Agents lists addresses by shard, with "" where there is none.
	Agents []string
	// CurrentAgents, if set, replaces Agents before each of Attach's attempts.
	CurrentAgents func() []string
	// OlderDisks, if set, returns the shards that may yet get what they lack from a former copy. A read that needs
	// one of them waits, and does not fail.
	OlderDisks func() format.ShardSet
	// OnWait, if set, is told each new reason for which Attach waits.
	OnWait      func(reason string)
	DialOptions []grpc.DialOption
	// Dial, if set, replaces the network.
	Dial peer.Dialer
	// The engine's epoch is at least MinEpoch. If it would be above a MaxEpoch that is not zero, a
	// successor exists, and Attach returns ErrFenced without disturbing it.
	MinEpoch, MaxEpoch uint64
	// Resume, if set, makes Attach return ErrFenced if any engine but those of the lineage has come since its first.
	// Neither MaxEpoch nor a passphrase is then looked at.
	Resume *Lineage
	Logger *slog.Logger
	Tuning Tuning
	// Requests says what the engine does with those that other processes [Submit].
	Requests RequestPolicy

	// follows is set by [Volume.AttachNext].
	follows *predecessor
}

func (c *Config) resumes() Lineage { return *cmp.Or(c.Resume, &Lineage{}) }

// Tuning scales the log down, so that a test reaches cleaning and checkpoints with little data. Zero
// values are the defaults. A volume opens whatever it was written with.
type Tuning struct {
	// RecordBytes is the payload of a full record.
	RecordBytes int
	// SegmentBytes is the payload of a full segment of a small volume.
	SegmentBytes int64
	// ReplayBytes is how much an attach may have to read past a small checkpoint.
	ReplayBytes int64
	// SlackBytes is the garbage that is left alone whatever the live data.
	SlackBytes int64
	// MapCacheBytes bounds the pages of the block map that are in memory. Users may set this one too.
	MapCacheBytes int64
	// MapChanges is how many runs of blocks may wait in memory to be merged into pages.
	MapChanges int
	// AgentPatience is how long Submit, ListSnapshots and OpenCurrent wait for agents, and Submit for an engine that none hears.
	AgentPatience time.Duration
	// EntryBytes is the most that a flush sends to the journal. If it is negative, no flush goes there.
	EntryBytes int
	// WeakWrapping wraps keys so that a passphrase is quick to check, and as quick to guess.
	WeakWrapping bool
}

// DefaultTuning returns the values that stand for zeros, in a volume with a code.
func DefaultTuning(code *msrcode.Code) Tuning { return Tuning{}.resolve(code) }

func (t Tuning) resolve(code *msrcode.Code) Tuning {
	k := code.Params().K
	// A full record's sub-chunks are whole blocks, so a helper reads only those that it projects.
	unit := k * code.SubChunks() * format.BlockBytes
	full := roundUp(min(4<<20, k<<20), unit)
	t.RecordBytes = min(roundUp(cmp.Or(t.RecordBytes, full), format.BlockBytes), full)
	t.SegmentBytes = cmp.Or(t.SegmentBytes, 32<<20)
	t.ReplayBytes = cmp.Or(t.ReplayBytes, 8<<20)
	t.SlackBytes = cmp.Or(t.SlackBytes, 16<<20)
	t.MapCacheBytes = cmp.Or(t.MapCacheBytes, DefaultMapCacheBytes)
	t.MapChanges = cmp.Or(t.MapChanges, 2<<20)
	t.AgentPatience = cmp.Or(t.AgentPatience, 30*time.Second)
	t.EntryBytes = min(cmp.Or(t.EntryBytes, 256<<10), format.MaxEntryBytes/2)
	return t
}

func (t Tuning) indexLimits() index.Limits {
	return index.Limits{RecordBytes: t.RecordBytes, CacheBytes: t.MapCacheBytes, Changes: t.MapChanges}
}

// readerLimits is for an index that no engine serves.
func (t Tuning) readerLimits() index.Limits {
	t.MapCacheBytes = min(t.MapCacheBytes, snapshotCacheBytes)
	return t.indexLimits()
}

func roundUp(n, unit int) int { return (n + unit - 1) / unit * unit }
