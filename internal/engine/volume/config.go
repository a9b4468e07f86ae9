package volume

import (
	"cmp"
	"log/slog"
	"time"

	"google.golang.org/grpc"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

const (
	// memberTimeout is how long a member may owe an answer before the write set goes on without it.
	memberTimeout = 10 * time.Second
	// streamTimeout is how long it may owe one when it cannot be spared, before it is called anew.
	streamTimeout = 6 * memberTimeout
	// readPatience is how long a read waits for an agent before it decodes from the others.
	readPatience    = 2 * time.Second
	maxReadPatience = 30 * time.Second
	heartbeat       = 2 * time.Second
	// writebackDelay is the longest that a write stays in memory without a flush.
	writebackDelay = 2 * time.Second
	// idleDelay is how long after the last write the cleaner goes after small amounts of garbage.
	idleDelay = 5 * time.Second

	firstRetryDelay = 50 * time.Millisecond
	maxRetryDelay   = time.Second

	// queueBytes bounds the memory of records that are not yet synced, parity included.
	queueBytes = 25 << 20
)

// Config says what to attach.
type Config struct {
	Volume format.Volume
	// Agents lists addresses by shard, with "" where there is none.
	Agents []string
	// CurrentAgents, if set, replaces Agents before each of Attach's attempts.
	CurrentAgents func() []string
	// OnWait, if set, is told each new reason for which Attach waits.
	OnWait      func(reason string)
	DialOptions []grpc.DialOption
	// Dial, if set, replaces the network.
	Dial peer.Dialer
	// The engine's epoch is at least MinEpoch. If it would be above a MaxEpoch that is not zero, a
	// successor exists, and Attach returns ErrFenced without disturbing it.
	MinEpoch, MaxEpoch uint64
	Logger             *slog.Logger
	Tuning             Tuning
}

// Tuning scales the log down, so that a test reaches cleaning and checkpoints with little data. Zero
// values are the defaults. Nothing stored depends on it.
type Tuning struct {
	// RecordBytes is the payload of a full record.
	RecordBytes int
	// SegmentBytes is the payload of a full segment of a small volume.
	SegmentBytes int64
	// ReplayBytes is how much an attach may have to read past a small checkpoint.
	ReplayBytes int64
	// SlackBytes is the garbage that is left alone whatever the live data.
	SlackBytes int64
}

func (t Tuning) resolve(code *msrcode.Code) Tuning {
	k := code.Params().K
	// A full record's sub-chunks are whole blocks, so a helper reads only those that it projects.
	unit := k * code.SubChunks() * format.BlockBytes
	full := roundUp(min(4<<20, k<<20), unit)
	t.RecordBytes = min(roundUp(cmp.Or(t.RecordBytes, full), format.BlockBytes), full)
	t.SegmentBytes = cmp.Or(t.SegmentBytes, 32<<20)
	t.ReplayBytes = cmp.Or(t.ReplayBytes, 8<<20)
	t.SlackBytes = cmp.Or(t.SlackBytes, 16<<20)
	return t
}

// shardBytes returns the length of each shard of a payload. Sub-chunks are padded to whole blocks
// where that costs under a sixty-fourth.
func shardBytes(code *msrcode.Code, payload int) int {
	subChunks := code.Params().K * code.SubChunks()
	length := (payload + subChunks - 1) / subChunks
	if aligned := roundUp(length, format.BlockBytes); aligned-length <= length/64 {
		length = aligned
	}
	return length * code.SubChunks()
}

func roundUp(n, unit int) int { return (n + unit - 1) / unit * unit }

func nextDelay(delay time.Duration) time.Duration {
	return min(max(2*delay, firstRetryDelay), maxRetryDelay)
}
