package volume

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// Attach fences every earlier engine, recovers the log and returns the volume. While fewer than k shards
// answer, or they cannot tell where the log ends, it changes no data and waits, until ctx ends.
func Attach(ctx context.Context, c Config) (*Volume, error) {
	v, err := newVolume(c)
	if err != nil {
		return nil, err
	}
	a := attachment{Volume: v, config: c}
	if err := a.run(ctx); err != nil {
		v.release(err)
		return nil, fmt.Errorf("attach volume %s: %w", v.info.Name, err)
	}
	v.log.Info("attached", "epoch", v.grant.Epoch)
	return v, nil
}

func newVolume(c Config) (*Volume, error) {
	info, code, err := format.Resolve(c.Volume)
	if err != nil {
		return nil, err
	}
	v := &Volume{
		info: info, tuning: c.Tuning.resolve(code), dial: c.Dial, log: cmp.Or(c.Logger, slog.Default()).With("volume", info.Name),
		writerDone: make(chan struct{}), wakeWriter: newSignal(), wakeCleaner: newSignal(), links: make([]*link, info.Shards()),
	}
	if v.dial == nil {
		v.dial = peer.GRPC(c.DialOptions...)
	}
	var token [8]byte
	_, _ = rand.Read(token[:]) // It never fails.
	v.grant.Token = binary.LittleEndian.Uint64(token[:]) | 1
	v.life, v.end = context.WithCancelCause(context.Background())
	v.reader = newLogReader(v.life, info, code, func() { v.end(ErrFenced) })
	// A payload just short of full may be padded to more than a full one.
	largest := shardBytes(code, v.tuning.RecordBytes)
	v.queue.init(v.tuning.RecordBytes, (largest+largest/64+code.SubChunks())*info.Shards())
	v.relink(make([]string, info.Shards()))
	return v, nil
}

// attachment is the state of an Attach, or of a ReadSnapshot.
type attachment struct {
	*Volume
	config   Config
	reserved bool
	reason   string
}

// notYetError is a reason to try again.
type notYetError struct{ error }

func (a *attachment) run(ctx context.Context) error {
	if err := a.persist(ctx, func(patience time.Duration) error { return a.recover(ctx, patience) }); err != nil {
		return err
	}
	return a.awaitFirstRoot(ctx)
}

// persist makes attempts, each with the agents' present addresses, while they fail for a reason that may pass.
func (a *attachment) persist(ctx context.Context, attempt func(patience time.Duration) error) error {
	var delay time.Duration
	for patience := readPatience; ; patience = min(2*patience, maxReadPatience) {
		if err := a.refreshAgents(false); err != nil {
			return err
		}
		err := attempt(patience)
		if ended := a.Err(); ended != nil {
			return ended
		}
		if err == nil {
			return nil
		}
		if ctx.Err() == nil {
			if !errors.As(err, &notYetError{}) && !a.reader.mayPass(err) {
				return err
			}
			a.explain(err.Error())
		}
		if delay = nextDelay(delay); peer.Sleep(ctx, delay) != nil {
			return a.gaveUp(ctx)
		}
	}
}

func (a *attachment) gaveUp(ctx context.Context) error {
	return fmt.Errorf("%w: %s", ctx.Err(), cmp.Or(a.reason, "the agents did not answer"))
}

func (a *attachment) explain(reason string) {
	if reason == a.reason {
		return
	}
	a.reason = reason
	a.log.Warn("waiting for agents", "reason", reason)
	if a.config.OnWait != nil {
		a.config.OnWait(reason)
	}
}

func (a *attachment) refreshAgents(started bool) error {
	addresses := a.config.Agents
	if a.config.CurrentAgents != nil {
		addresses = a.config.CurrentAgents()
	}
	if len(addresses) != a.info.Shards() {
		return fmt.Errorf("it has %d shards, and %d agents are listed", a.info.Shards(), len(addresses))
	}
	if started {
		a.SetAgents(addresses)
		return nil
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.relink(addresses)
	return nil
}

// dialled returns the shards that have an agent.
func (a *attachment) dialled() (shards format.ShardSet) {
	for shard, l := range a.links {
		if l.client != nil {
			shards = shards.With(shard)
		}
	}
	return shards
}

func (a *attachment) fence(ctx context.Context, shards format.ShardSet, reserve bool) peer.Answers {
	links, grant := slices.Clone(a.links), a.grant
	return peer.Poll(ctx, a.info, shards, func(ctx context.Context, shard int) (*agentpb.ShardReport, error) {
		return links[shard].client.Fence(ctx, a.fenceRequest(shard, grant, reserve))
	})
}

func (a *attachment) inspectAll(ctx context.Context, withRoot bool) peer.Answers {
	links := slices.Clone(a.links)
	return peer.Poll(ctx, a.info, a.dialled(), func(ctx context.Context, shard int) (*agentpb.ShardReport, error) {
		return links[shard].client.Inspect(ctx, &agentpb.InspectRequest{VolumeId: a.info.ID[:], Shard: uint32(shard), WithRoot: withRoot})
	})
}

// reserve sets aside an epoch above all that k agents know, and returns who answered. Fencing starts
// only after that, so an engine that dies while it fences leaves no epoch that a successor can miss.
func (a *attachment) reserve(ctx context.Context) (format.ShardSet, error) {
	seen := a.inspectAll(ctx, false)
	if err := seen.Err(); err != nil {
		return 0, notYetError{err}
	}
	for _, r := range seen.Reports {
		if r != nil && r.State.Reserved != a.grant {
			a.grant.Epoch = max(a.grant.Epoch, r.State.Reserved.Epoch+1, a.config.MinEpoch)
		}
	}
	if limit := a.config.MaxEpoch; limit != 0 && a.grant.Epoch > limit {
		return 0, ErrFenced
	}
	answers := a.fence(ctx, seen.Answered(), true)
	if err := answers.Err(); err != nil {
		return 0, notYetError{err}
	}
	a.reserved, a.reader.epoch = true, a.grant.Epoch
	return seen.Answered(), nil
}

// recover makes one attempt to fence and read the log, and starts the volume's goroutines if it succeeds.
func (a *attachment) recover(ctx context.Context, patience time.Duration) (err error) {
	shards := a.dialled()
	if !a.reserved {
		if shards, err = a.reserve(ctx); err != nil {
			return err
		}
	}
	answers := a.fence(ctx, shards, false)
	if answers.Fenced() {
		return ErrFenced
	}
	if err := answers.Err(); err != nil {
		return notYetError{err}
	}
	a.reader.prefer(answers.Answered())
	root := answers.Root
	var end format.Segment
	if root.IsOpen() {
		if end, err = a.settleTail(ctx, answers.View, patience); err != nil {
			return err
		}
	}
	x, err := loadIndex(ctx, a.reader, root, end, a.tuning, patience)
	if err != nil {
		return err
	}

	a.mu.Lock()
	defer a.mu.Unlock()
	a.index, a.claims, a.size, a.lastWrite = x, answers.Claims, root.SizeBytes, time.Now()
	a.roots, a.recovered = roots{size: root.SizeBytes, nextSegment: root.NextSegment}, recovered{root.Version, end.Length}
	for shard, l := range a.links {
		a.startLink(l, answers.Reports[shard])
	}
	var cleaning context.Context
	cleaning, a.stopCleaner = context.WithCancel(a.life)
	a.goroutines.Go(a.writeLog)
	a.goroutines.Go(func() { a.keepClean(cleaning) })
	return nil
}

// awaitFirstRoot waits until the end of the log is recorded, so that no read shows what a later
// recovery could decide otherwise.
func (a *attachment) awaitFirstRoot(ctx context.Context) error {
	for {
		a.mu.Lock()
		attempt, cancel := context.WithTimeout(ctx, maxRetryDelay)
		err := a.Err()
		for err == nil && a.roots.committed == 0 {
			err = a.wait(attempt)
		}
		cancel()
		reason := cmp.Or(a.writeReason, a.roots.refusal)
		a.mu.Unlock()
		if !errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, context.Canceled) {
			return err
		}
		if ctx.Err() != nil {
			return a.gaveUp(ctx)
		}
		a.explain(cmp.Or(reason, "the agents have not yet stored the end of the log"))
		if err := a.refreshAgents(true); err != nil {
			return err
		}
	}
}
