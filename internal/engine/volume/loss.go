package volume

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/quorum"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// This file keeps the list of lost blocks true, and has roots store it for the status.

const (
	// reprobeInterval is how often lost blocks are read again, in case a disk has come back.
	reprobeInterval = 10 * time.Second
	// A probe is followed by a rest of restFactor times its length, which leaves the agents to the users.
	restFactor = 4
	// mostRest bounds that, for a probe that was long because it waited.
	mostRest = time.Minute
)

// damage is what the agents have last said of theirs.
type damage struct {
	// reports goes by shard, and has only Lacking and Holes. It is nil for a shard that is out of reach.
	reports []*quorum.Report
	// news wakes the prober.
	news signal
	// anyLost is set if the last probe left any block lost.
	anyLost bool
}

// heard takes in a shard's report, or with nil that it is out of reach. The caller holds mu.
func (v *Volume) heard(shard int, report *quorum.Report) {
	old := v.damage.reports[shard]
	if report != nil {
		report = &quorum.Report{Lacking: report.Lacking, Holes: report.Holes}
	}
	v.damage.reports[shard] = report
	if (old == nil) != (report == nil) || old != nil && (old.Lacking != report.Lacking || !slices.Equal(old.Holes, report.Holes)) {
		v.damage.news.raise()
	} else if v.damage.anyLost != (v.index.LostBlocks() > 0) {
		// The cleaner has found the first, or users have healed the last.
		v.damage.news.raise()
	}
	v.storeLoss()
}

// storeLoss asks for a root if the last one names other lost blocks. The caller holds mu.
func (v *Volume) storeLoss() {
	if v.index.LossChanged() && v.writeSet.Format() >= format.V2 && v.writeSet.Committed() > 0 {
		v.writeSet.WantRoot()
		v.wakeWriter.raise()
	}
}

// suspect has the records probed in which a read has found lost blocks.
func (v *Volume) suspect(pieces []logread.Piece, failure error) {
	unread, _ := logread.Partly(failure) // Any other error names no blocks.
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, p := range pieces {
		unread.EachRun(p, func(_, _ uint32, fate logread.Fate) {
			if fate == logread.Lost {
				v.index.Suspect(p)
			}
		})
	}
	v.damage.news.raise()
}

// probeDamage works the lost blocks out whenever there is news of damage, and now and then while there are any.
func (v *Volume) probeDamage() {
	var again <-chan time.Time
	for {
		select {
		case <-v.life.Done():
			return
		case <-v.damage.news:
		case <-again:
		}
		started := time.Now()
		if again = nil; !v.probe() {
			again = time.After(reprobeInterval)
		}
		_ = peer.Sleep(v.life, min(restFactor*time.Since(started), mostRest)) // The loop sees the end.
	}
}

// probe reports whether nothing is lost or in doubt.
func (v *Volume) probe() (settled bool) {
	v.mu.Lock()
	reports, before := slices.Clone(v.damage.reports), v.index.LostBlocks()
	v.index.SetHoles(quorum.Holes(reports))
	v.mu.Unlock()
	decided, err := v.index.Probe(v.life, v.withIndex, logread.Patience)
	if err != nil && !v.reader.MayPass(err) {
		if v.Err() == nil {
			v.log.Warn("the lost blocks cannot be worked out", "reason", err)
		}
		return false
	}

	v.mu.Lock()
	defer v.mu.Unlock()
	lost := v.index.LostBlocks()
	v.damage.anyLost = lost > 0
	// With every shard in reach, a block is undecided only for a moment.
	if decided || slices.Contains(reports, nil) {
		v.index.SetWeighed(quorum.Weigh(reports, lost > 0))
	}
	if lost > before {
		v.log.Error("blocks are beyond decoding, and fail to read until they are written or discarded", "lost", v.index.Loss(format.MaxLostRuns).String())
	}
	v.storeLoss()
	return decided && lost == 0
}

func (v *Volume) withIndex(do func(*index.Index) error) error {
	return v.locked(func() error { return do(v.index) })
}

// Loss names the blocks that are known to be lost.
func (v *Volume) Loss() format.Loss {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.index.Loss(format.MaxLostRuns)
}

// Lossy reports whether any block is known to be lost.
func (v *Volume) Lossy() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.index.LostBlocks() > 0
}

var errLossNeedsFormat = errors.New("marking blocks as lost needs format version 2, which the volume gets once all its agents are in reach and allow it")

// MarkLost durably makes runs of blocks, which are in order, fail to read until they are written or discarded.
// It is for a copy whose source has lost them. Nothing may write them meanwhile.
func (v *Volume) MarkLost(ctx context.Context, runs []format.Run) error {
	// No journal entry may repeat an earlier write on top of the mark.
	if err := v.drain(ctx); err != nil {
		return err
	}
	for some := range slices.Chunk(runs, format.MaxOps) {
		var r *record
		err := v.await(ctx, func() (bool, error) {
			last := some[len(some)-1]
			if _, _, err := v.blockRange(last.OffsetBytes(), last.LengthBytes()); err != nil {
				return false, err
			}
			if v.writeSet.Format() < format.V2 {
				return false, fmt.Errorf("volume %s: %w", v.info.Name, errLossNeedsFormat)
			}
			r = v.queue.addLoss(some)
			v.wakeWriter.raise()
			return r != nil, nil
		})
		if err == nil {
			err = v.awaitSynced(ctx, r)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
