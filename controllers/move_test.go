package controllers

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"

	"google.golang.org/grpc"
	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
)

func hideStaging(ctx context.Context, request any, _ *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
	response, err := handle(ctx, request)
	if status, ok := response.(*agentpb.StatusResponse); ok && status != nil {
		status.CanStage = false
	}
	return response, err
}

// watchStatus gathers every status that a volume is given, until the function that it returns is called.
func (w *world) watchStatus(v *v1alpha1.CodedVolume) (stop func() []v1alpha1.CodedVolumeStatus) {
	watcher, err := client.NewWithWatch(configOf("codedvolume-manager"), client.Options{Scheme: api.Scheme()})
	w.must(err)
	events, err := watcher.Watch(w.Context(), &v1alpha1.CodedVolumeList{}, client.InNamespace(v.Namespace))
	w.must(err)
	var seen []v1alpha1.CodedVolumeStatus
	var watching sync.WaitGroup
	watching.Go(func() {
		for event := range events.ResultChan() {
			if changed, ok := event.Object.(*v1alpha1.CodedVolume); ok && changed.UID == v.UID {
				seen = append(seen, changed.Status)
			}
		}
	})
	return func() []v1alpha1.CodedVolumeStatus {
		events.Stop()
		watching.Wait()
		return seen
	}
}

func TestAMoveKeepsAVolumeHealthyUnderAWriter(t *testing.T) {
	const moved = 2
	w := newWorld(t, 5)
	v := w.create(newVolume("data", 2, 2))
	from, to := v.Status.Shards[moved].Node, w.spare(v)
	log := w.attach(v, to)
	w.write(log, 0)
	w.write(log, 1)
	w.awaitPhase(v, v1alpha1.PhaseHealthy)

	statuses := w.watchStatus(v)
	writing, stop := context.WithCancel(t.Context())
	defer stop()
	failure := make(chan error, 1)
	go func() {
		var err error
		// Small flushes go to the journal, and large ones wait for their records.
		for turn := 0; err == nil && writing.Err() == nil; turn++ {
			data := pattern(1)
			if turn%64 != 0 {
				data = data[:4096]
			}
			if err = log.WriteAt(t.Context(), data, dataBytes); err == nil {
				err = log.Flush(t.Context())
			}
		}
		failure <- err
	}()
	w.patch(w.storageNode(from), `{"spec":{"evict":true}}`)
	w.awaitRepair(v, moved, to)
	w.eventually("the former copy to be freed", func() bool { return !w.holds(from, v) })
	stop()
	w.must(<-failure)

	var stages []string
	for _, status := range statuses() {
		if status.Phase != v1alpha1.PhaseHealthy || status.ReadyShards != "4/4" ||
			!meta.IsStatusConditionTrue(status.Conditions, v1alpha1.ConditionReady) || !meta.IsStatusConditionTrue(status.Conditions, v1alpha1.ConditionRedundant) {
			t.Errorf("the volume was %s with %s shards: %+v", status.Phase, status.ReadyShards, status.Conditions)
		}
		if shard := status.Shards[moved]; shard.Move != nil {
			stages = append(stages, fmt.Sprint(shard.Move.Reason, " ", shard.Move.Stage, " to ", shard.Move.Node, " on ", shard.Node))
		}
	}
	want := []string{"Eviction Copying to " + to + " on " + from, "Eviction Copied to " + to + " on " + from, "Eviction Switching to " + to + " on " + to}
	if stages = slices.Compact(stages); len(stages) < len(want) || !slices.Equal(stages[len(stages)-len(want):], want) {
		t.Errorf("the move went %q, want %q", stages, want)
	}
	w.verifyWithout(v, []int{0, 1}, 0, 1)
}

func TestAMoveThatIsWithdrawnLeavesNoCopy(t *testing.T) {
	const target = "n4"
	w := newWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	from := v.Status.Shards[0].Node
	log := w.attach(v, from)
	w.write(log, 0)
	w.write(log, 1)
	w.kubelet.setRepairRate(1 << 10)
	w.addNode(target)

	w.patch(w.storageNode(from), `{"spec":{"evict":true}}`)
	w.eventually("the copy to begin", func() bool {
		move := w.refresh(v).Shards[0].Move
		return move != nil && move.Progress != nil && w.holds(target, v)
	})
	w.eventually("its space to be promised", func() bool {
		promised := w.storageNode(target).Status.Promised
		return promised != nil && !promised.IsZero()
	})
	if status := w.storageNode(target).Status; status.Shards != 0 || len(status.Orphans) > 0 {
		t.Errorf("a staged copy counts for a shard: %+v", status)
	}
	w.patch(w.storageNode(from), `{"spec":{"evict":false}}`)
	w.awaitEvent(v.Name, "MoveGivenUp")
	w.eventually("the copy to be freed", func() bool { return !w.holds(target, v) })
	if shard := w.refresh(v).Shards[0]; shard.Node != from || shard.Move != nil || v.Status.Phase != v1alpha1.PhaseHealthy {
		t.Errorf("the volume is %s, with %+v", v.Status.Phase, shard)
	}
}
