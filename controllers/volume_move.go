package controllers

import (
	"context"
	"sync"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/placement"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// unstageTimeout leaves time to unlink a large copy.
const unstageTimeout = 5 * time.Minute

// moveWork is what the policy has decided about a volume's move.
type moveWork struct {
	order policy.TransferOrder
	send  bool
}

func transferOf(stored *v1alpha1.ShardMove) (t policy.Transfer) {
	if stored == nil {
		return t
	}
	t = policy.Transfer{
		To: placement.PlaceOf(stored.Node, stored.Path), Reason: policy.Reason(stored.Reason), BytesPerSecond: stored.MaxBytesPerSecond,
		Stage: policy.TransferStage(stored.Stage), Since: stored.StageTime.Time, Hindrance: stored.Message,
	}
	if stored.HinderedSince != nil {
		t.HinderedSince = stored.HinderedSince.Time
	}
	return t
}

// moveStatus keeps the progress of last, which may be nil.
func moveStatus(t policy.Transfer, last *v1alpha1.ShardMove) *v1alpha1.ShardMove {
	if t.Stage == "" {
		return nil
	}
	// A plan outlasts the write that cuts its times to the second.
	stored := &v1alpha1.ShardMove{
		Node: t.To.Node(), Path: t.To.Path(), Reason: string(t.Reason), MaxBytesPerSecond: t.BytesPerSecond,
		Stage: v1alpha1.MoveStage(t.Stage), StageTime: metav1.NewTime(t.Since.Truncate(time.Second)), Message: t.Hindrance,
	}
	if !t.HinderedSince.IsZero() {
		stored.HinderedSince = new(metav1.NewTime(t.HinderedSince.Truncate(time.Second)))
	}
	if last != nil {
		stored.Progress = last.Progress
	}
	return stored
}

// decideMove keeps the progress of a move, and decides on its order.
func decideMove(seen *observation, d *decision, review *policy.Review, last policy.TransferOrder) {
	d.move.order, d.move.send = seen.fleet.OrderTransfer(review, last, seen.now)
	for i, shard := range d.volume.Status.Shards {
		if shard.Move == nil {
			continue
		}
		staged := seen.fleet.Survey.Staged(review.Volume.Shards[i].Transfer.To, review.Volume.ID, i)
		if staged == nil || staged.Source == "" {
			continue
		}
		next := &v1alpha1.MoveProgress{
			BytesCopied: staged.StoredBytes, BytesTotal: staged.StoredBytes + staged.MissingBytes,
			UpdateTime: metav1.NewMicroTime(seen.fleet.At.Truncate(time.Microsecond)),
		}
		if held := d.health.Held[i]; held != nil {
			next.BytesTotal = max(held.StoredBytes, staged.StoredBytes)
		}
		was := shard.Move.Progress
		if was == nil || was.BytesCopied != next.BytesCopied && seen.fleet.At.Sub(was.UpdateTime.Time).Abs() >= progressPolls*seen.options.PollInterval {
			shard.Move.Progress = next
		}
	}
}

// sendMove gives the target of a move its order. A failure shows in the next survey, and the order is then given again.
func sendMove(ctx context.Context, f *fleet, view *fleetView, volume *v1alpha1.CodedVolume, work moveWork) error {
	if !work.send {
		return nil
	}
	request := work.order.Request
	var err error
	if request.Volume, err = describe(volume); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	defer f.hurry()
	// A target that has taken over since the survey refuses.
	if err := view.agents[work.order.Place].Stage(ctx, request); err != nil && !request.TakeOver {
		f.warn(volume, "MoveFailed", "%s does not copy shard %d: %v", work.order.Place, request.Shard, err)
	}
	return nil
}

// unstager frees the staged copies that no volume is waiting for. It never holds up a poll, and has one call at a
// time out to each agent.
type unstager struct {
	mu   sync.Mutex
	busy map[policy.Place]bool
}

func (u *unstager) free(ctx context.Context, view *fleetView) {
	for _, forgotten := range view.ForgottenCopies() {
		if !u.mark(forgotten.Place, true) {
			continue
		}
		to := view.agents[forgotten.Place]
		go func() {
			defer u.mark(forgotten.Place, false)
			call, cancel := context.WithTimeout(ctx, unstageTimeout)
			defer cancel()
			if err := to.Unstage(call, forgotten.Volume); err != nil && ctx.Err() == nil {
				log.FromContext(ctx).Error(err, "freeing a staged copy", "disk", forgotten.Place, "volume", forgotten.Volume)
			}
		}()
	}
}

// mark notes whether an agent has a call out, and reports whether that is news.
func (u *unstager) mark(place policy.Place, busy bool) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.busy[place] == busy {
		return false
	}
	if u.busy == nil {
		u.busy = map[policy.Place]bool{}
	}
	if delete(u.busy, place); busy {
		u.busy[place] = true
	}
	return true
}
