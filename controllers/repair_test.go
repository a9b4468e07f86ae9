package controllers

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/transport/pki"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

func (w *world) awaitRepair(v *v1alpha1.CodedVolume, shard int, node string) *v1alpha1.Repair {
	w.Helper()
	w.eventually(fmt.Sprintf("node %s to rebuild shard %d", node, shard), func() bool {
		last := w.refresh(v).LastRepair
		return v.Status.Phase == v1alpha1.PhaseHealthy && last != nil && int(last.Shard) == shard && last.Node == node &&
			len(v.Status.Shards[shard].FormerNodes) == 0
	})
	return v.Status.LastRepair
}

func (w *world) spare(v *v1alpha1.CodedVolume) string {
	for i := 0; ; i++ {
		if name := fmt.Sprint("n", i); !slices.Contains(nodesOf(v), name) {
			return name
		}
	}
}

func TestLostNodeIsRepairedByProjections(t *testing.T) {
	for name, shard := range map[string]int{"data": 1, "parity": 5} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, 7)
			v := w.create(newVolume("data", 4, 2))
			lost, spare := v.Status.Shards[shard].Node, w.spare(v)
			log := w.attach(v, spare)
			w.write(log, 0)

			w.kubelet.setDown(lost, true)
			w.awaitCondition(v, v1alpha1.ConditionRedundant, "WaitingForNode")
			w.write(log, 1)
			w.consistently("the delay is kept", func() bool { return w.refresh(v).Shards[shard].Node == lost })

			w.patch(v, `{"spec":{"repairDelay":"1s"}}`)
			repair := w.awaitRepair(v, shard, spare)
			if ratio := float64(repair.BytesTransferred) / float64(repair.BytesRebuilt); repair.Method != v1alpha1.RepairMSR ||
				repair.BytesRebuilt < 2*dataBytes/4 || ratio < 2.4 || ratio > 2.5*1.05 {
				t.Errorf("last repair: %+v", repair)
			}
			w.write(log, 2)

			if !w.holds(lost, v) {
				t.Fatal("the old shard is gone while its node is down")
			}
			w.kubelet.setDown(lost, false)
			w.eventually("the old shard to be freed", func() bool { return !w.holds(lost, v) })
			w.verifyWithout(v, []int{0, 2}, 0, 1, 2)
		})
	}
}

func TestRestartedAgentRebuildsOnlyWhatItMissed(t *testing.T) {
	w := newWorld(t, 5)
	v := w.create(newVolume("data", 2, 2))
	home := v.Status.Shards[1].Node
	log := w.attach(v, "n0")
	for seed := range byte(4) {
		w.write(log, seed)
	}

	w.kubelet.setPaused(true)
	w.must(api.Delete(t.Context(), w.agentPod(home)))
	w.awaitPhase(v, v1alpha1.PhaseDegraded)
	w.write(log, 4)
	w.kubelet.setPaused(false)
	repair := w.awaitRepair(v, 1, home).DeepCopy()
	if repair.BytesRebuilt > dataBytes {
		t.Errorf("it missed %d bytes, and rebuilt %d", dataBytes/2, repair.BytesRebuilt)
	}

	w.kubelet.setPaused(true)
	w.must(api.Delete(t.Context(), w.agentPod(home)))
	w.awaitPhase(v, v1alpha1.PhaseDegraded)
	w.kubelet.setPaused(false)
	w.awaitPhase(v, v1alpha1.PhaseHealthy)
	if last := v.Status.LastRepair; last.BytesRebuilt == 0 || last.BytesRebuilt > 64<<10 && !equality.Semantic.DeepEqual(last, repair) {
		t.Errorf("after missing no write, the last repair is %+v", last)
	}
	w.verifyWithout(v, []int{0, 2}, 0, 1, 2, 3, 4)
}

func TestWipedDiskIsRepairedAtOnce(t *testing.T) {
	for _, attached := range []bool{true, false} {
		t.Run(fmt.Sprint("attached=", attached), func(t *testing.T) {
			w := newWorld(t, 5)
			v := w.create(newVolume("data", 2, 2))
			home := v.Status.Shards[0].Node
			w.write(w.attach(v, v.Status.Shards[3].Node), 0)
			if !attached {
				w.detach(v)
			}

			w.kubelet.setDown(home, true)
			w.must(os.RemoveAll(filepath.Join(w.kubelet.dir, home)))
			w.kubelet.setDown(home, false)
			if repair := w.awaitRepair(v, 0, home); repair.BytesRebuilt < dataBytes/2 {
				t.Errorf("last repair: %+v", repair)
			}
			w.verifyWithout(v, []int{1, 2}, 0)
		})
	}
}

func TestARepairIsReportedThoughAnotherFollowedItUnseen(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	home := v.Status.Shards[0].Node
	w.write(w.attach(v, v.Status.Shards[3].Node), 0)
	w.detach(v)
	w.stopManager()
	w.kubelet.setDown(home, true)
	w.must(os.RemoveAll(filepath.Join(w.kubelet.dir, home)))
	w.kubelet.setDown(home, false)
	w.repairByHand(v, 0)
	w.repairByHand(v, 0)

	w.startManager()
	if repair := w.awaitRepair(v, 0, home); repair.BytesRebuilt < dataBytes/2 {
		t.Errorf("last repair: %+v", repair)
	}
}

// repairByHand does what a manager would, and waits for the end.
func (w *world) repairByHand(v *v1alpha1.CodedVolume, shard int) {
	w.Helper()
	issuer, err := newIssuer(w.Context(), &cluster{Client: api, live: api, options: w.options})
	w.must(err)
	volume, err := describe(v)
	w.must(err)
	request := agent.RepairRequest{Volume: volume, Shard: shard}
	w.eventually("the agent to take the order", func() bool {
		request.Agents = nil
		for _, node := range currentNodes(v) {
			request.Agents = append(request.Agents, fmt.Sprintf("%s:%d", w.agentPod(node).Status.PodIP, w.kubelet.port))
		}
		client, err := agent.Dial(request.Agents[shard], pki.NewCredentials(issuer.ownBundle).DialOptions()...)
		w.must(err)
		defer client.Close()
		if client.Repair(w.Context(), request) != nil {
			return false
		}
		w.eventually("the repair to end", func() bool {
			status, err := client.Status(w.Context())
			return err == nil && !status.Shards[0].Repair.Running
		})
		return true
	})
}

func TestWipingEveryDiskMakesNoEmptyVolume(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	for _, node := range currentNodes(v) {
		w.kubelet.setDown(node, true)
	}
	for _, node := range currentNodes(v) {
		w.must(os.RemoveAll(filepath.Join(w.kubelet.dir, node)))
		w.kubelet.setDown(node, false)
	}
	blank := func() bool {
		return !slices.ContainsFunc(w.refresh(v).Shards, func(s v1alpha1.Shard) bool { return s.State != v1alpha1.ShardBlank })
	}
	w.eventually("every shard to be blank", blank)
	w.consistently("the volume is unavailable", func() bool { return blank() && v.Status.Phase == v1alpha1.PhaseUnavailable })
}

func TestLosingRNodesIsRepairedAndOneMoreChangesNothing(t *testing.T) {
	w := newWorld(t, 7)
	v := w.create(newVolume("data", 3, 2))
	placed := currentNodes(v)
	log := w.attach(v, placed[4])
	w.write(log, 0)

	for _, node := range placed[:3] {
		w.kubelet.setDown(node, true)
	}
	w.awaitPhase(v, v1alpha1.PhaseUnavailable)
	w.patch(v, `{"spec":{"repairDelay":"0s"}}`)
	w.contains(w.awaitCondition(v, v1alpha1.ConditionReady, "TooFewShards"), "shard 2 on "+placed[2]+" is Offline")
	w.consistently("no shard moves", func() bool { return w.refresh(v) != nil && slices.Equal(nodesOf(v), placed) })

	w.patch(v, `{"spec":{"repairDelay":"1h"}}`)
	since := v.Status.Shards[0].OfflineSince
	w.kubelet.setDown(placed[2], false)
	w.awaitPhase(v, v1alpha1.PhaseDegraded)
	if restarted := v.Status.Shards[0].OfflineSince; !since.Before(restarted) {
		t.Errorf("the wait for the other nodes counts from %v, as it did during the outage", restarted)
	}
	w.patch(v, `{"spec":{"repairDelay":"0s"}}`)
	w.awaitPhase(v, v1alpha1.PhaseHealthy)
	w.write(log, 1)
	w.verifyWithout(v, []int{2, 3}, 0, 1)
}

func TestRepairWaitsForASpareAndOutlivesIt(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	w.write(w.attach(v, v.Status.Shards[3].Node), 0)
	w.patch(v, `{"spec":{"repairDelay":"1s"}}`)
	w.kubelet.setDown(v.Status.Shards[0].Node, true)
	w.contains(w.awaitCondition(v, v1alpha1.ConditionRedundant, "NoSpareNode"), "shard 0 needs a spare node")
	if v.Status.Phase != v1alpha1.PhaseDegraded {
		t.Errorf("phase %s", v.Status.Phase)
	}

	// The first replacement is too slow to finish, and dies.
	w.kubelet.setRepairRate(16 << 10)
	w.addNode("n4")
	w.eventually("the repair to begin", func() bool { return w.refresh(v).Shards[0].State == v1alpha1.ShardRebuilding })
	if v.Status.Phase != v1alpha1.PhaseRepairing || len(v.Status.Shards[0].FormerNodes) != 1 {
		t.Errorf("phase %s, shard %+v", v.Status.Phase, v.Status.Shards[0])
	}
	w.kubelet.setDown("n4", true)
	w.kubelet.setRepairRate(0)
	w.addNode("n5")
	w.awaitRepair(v, 0, "n5")
	w.verifyWithout(v, []int{1, 2}, 0)
}

func TestEvictionCopies(t *testing.T) {
	w := newWorld(t, 5)
	v := w.create(newVolume("data", 2, 2))
	retired, spare := v.Status.Shards[2].Node, w.spare(v)
	w.write(w.attach(v, spare), 0)

	w.patch(w.storageNode(retired), `{"spec":{"evict":true}}`)
	if repair := w.awaitRepair(v, 2, spare); repair.Method != v1alpha1.RepairCopy || repair.BytesTransferred > repair.BytesRebuilt*11/10 {
		t.Errorf("last repair: %+v", repair)
	}
	w.eventually("the node to be empty", func() bool { return !w.holds(retired, v) && w.storageNode(retired).Status.Shards == 0 })
	w.verifyWithout(v, []int{0, 1}, 0)
}

func TestEveryNodeReturnsWithANewAddress(t *testing.T) {
	w := newWorld(t, 4)
	v := w.create(newVolume("data", 2, 2))
	log := w.attach(v, "n0")
	w.write(log, 0)
	for _, node := range currentNodes(v) {
		w.kubelet.setDown(node, true)
	}
	w.awaitPhase(v, v1alpha1.PhaseUnavailable)
	for _, node := range currentNodes(v) {
		w.kubelet.setDown(node, false)
	}
	w.write(log, 1)
	w.awaitPhase(v, v1alpha1.PhaseHealthy)
	w.verifyWithout(v, []int{0, 1}, 0, 1)
}

func TestAnAgentAtAnothersAddressFreesNothing(t *testing.T) {
	w := newWorld(t, 5)
	v := w.create(newVolume("data", 2, 2))
	holder, former := v.Status.Shards[0].Node, w.spare(v)
	w.kubelet.setDown(former, true)
	w.kubelet.setDown(holder, true)
	ready := func() string {
		return meta.FindStatusCondition(w.storageNode(former).Status.Conditions, v1alpha1.ConditionReady).Message
	}
	w.eventually("the node to be silent", func() bool { return strings.Contains(ready(), "does not answer") })
	w.must(api.Status().Patch(t.Context(), w.storageNode(former), mergePatch(`{"status":{"tombstones":[%q]}}`, v.Status.VolumeID)))

	// The holder's agent comes back at the other's address, and neither kubelet has said so.
	moved, err := w.kubelet.start(t.Context(), w.agentPod(holder), w.agentPod(former).Status.PodIP)
	w.must(err)
	defer moved.stop()
	w.eventually("the manager to reach it", func() bool { return strings.Contains(ready(), "FailedPrecondition") || !w.holds(holder, v) })
	w.consistently("the shard and the tombstone stay", func() bool {
		return w.holds(holder, v) && len(w.storageNode(former).Status.Tombstones) == 1
	})
}
