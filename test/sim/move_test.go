package sim

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

const (
	// Of every moveOneIn seeds, movingSeeds make moves that copy first. The others' agents seem too old for that.
	moveOneIn, movingSeeds = 11, 3
	// moveNodes is how many more nodes such a run may use up.
	moveNodes = 5
	// maxLooks and lookGap are the operator's, for a survey in which a shard seems to have fallen behind.
	maxLooks = 3
	lookGap  = 200 * time.Millisecond
)

// moveStep is a moment in a move.
type moveStep string

const (
	moveCopies   moveStep = "the target copies"
	moveCopied   moveStep = "the copy has caught up"
	moveRecorded moveStep = "the switch is recorded"
	moveClaims   moveStep = "the target claims the shard"
	moveEnrolled moveStep = "the target has enrolled"
)

var moveSteps = []moveStep{moveCopies, moveCopied, moveRecorded, moveClaims, moveEnrolled}

// moves is the state of a run's moves.
type moves struct {
	allowed bool
	// wanted, unless nil, is begun at the first survey that lets it.
	wanted *wantedMove
	// rebalancer, unless nil, chooses when it begins and where it goes.
	rebalancer *policy.Rebalancer
	// order is lost in a crash of the manager.
	order policy.TransferOrder
	// reached is closed at the step that is awaited.
	awaited moveStep
	reached chan struct{}
	// untold is set if it is left to a script to tell the engine of new records.
	untold bool
	// undisturbed is set while the phase must be Healthy.
	undisturbed bool
}

type wantedMove struct {
	shard          int
	bytesPerSecond int64
}

// transfer returns that of the log in use, and its shard or -1.
func (w *world) transfer() (int, policy.Transfer) {
	shards := w.manager.record.Shards
	if i := slices.IndexFunc(shards, func(s policy.Shard) bool { return s.Transfer.Stage != "" }); i >= 0 {
		return i, shards[i].Transfer
	}
	return -1, policy.Transfer{}
}

// confirmedSurvey looks again as the operator does.
func (m *manager) confirmedSurvey() policy.Survey {
	for looks := 1; ; looks++ {
		s := m.survey()
		if !m.moves.allowed {
			for _, answer := range s {
				answer.Status.CanStage = false
			}
			return s
		}
		if looks == maxLooks || !(policy.AssessedVolume{Volume: m.record, Health: policy.Assess(m.record, s)}).FellBehind() {
			return s
		}
		m.sleep(lookGap)
	}
}

// beginMove stands in for rebalancing, which only chooses.
func (m *manager) beginMove(cluster *policy.Cluster) {
	wanted := m.moves.wanted
	if wanted == nil || wanted.shard >= len(m.record.Shards) {
		return
	}
	for _, n := range m.nodes {
		if !n.retired && cluster.BeginTransfer(cluster.Volumes[0], wanted.shard, n.place, "Space", wanted.bytesPerSecond) == nil {
			m.moves.wanted = nil
			return
		}
	}
}

// carryOutMoves follows the storing of a review of the log in use.
func (m *manager) carryOutMoves(cluster *policy.Cluster, review *policy.Review) {
	if m.moves.undisturbed && review.Volume.Phase != health.Healthy {
		m.fail("a move with no fault has left the volume %s: %v\n%s", review.Volume.Phase, review.Health.States, m.describe())
	}
	for _, event := range review.Events {
		if event.Reason == "Moved" {
			m.result.moves++
		}
	}
	switch _, t := m.transfer(); t.Stage {
	case policy.Copying: // The target's messages show that step.
	case policy.Copied:
		m.reachMoveStep(moveCopied)
	case policy.Switching:
		m.reachMoveStep(moveRecorded)
	}
	var send bool
	if m.moves.order, send = cluster.OrderTransfer(review, m.moves.order, time.Now()); send {
		order := m.moves.order
		order.Request.Volume = m.volume
		m.logf("the manager orders %s to copy shard %d from %s, and to take over: %t", order.Place, order.Request.Shard, order.Request.Source, order.Request.TakeOver)
		m.callLater(order.Place, func(ctx context.Context, c *agent.Client) error { return c.Stage(ctx, order.Request) })
	}
	for _, forgotten := range cluster.ForgottenCopies() {
		m.logf("the manager frees the staged copy on %s", forgotten.Place)
		m.callLater(forgotten.Place, func(ctx context.Context, c *agent.Client) error { return c.Unstage(ctx, forgotten.Volume) })
	}
}

func (m *manager) callLater(place policy.Place, do func(context.Context, *agent.Client) error) {
	client := m.client(m.at(place))
	m.spawn(func() {
		if err := m.call(peer.CallTimeout, func(ctx context.Context) error { return do(ctx, client) }); err != nil {
			m.logf("%s refuses: %s", place, peer.Reason(err))
		}
	})
}

// observeMove tells a move's steps from its target's messages.
func (w *world) observeMove(from *process, message any) {
	_, t := w.transfer()
	if t.Stage == "" || w.at(t.To).process != from {
		return
	}
	target := w.at(t.To)
	switch m := message.(type) {
	case *agentpb.ClaimRequest:
		w.reachMoveStep(moveClaims)
	case *agentpb.ProjectRequest:
		if m.GetStaging() {
			w.reachMoveStep(moveCopies)
		}
	}
	if _, err := target.state(w.volume.ID); err == nil {
		w.reachMoveStep(moveEnrolled)
	}
}

func (w *world) reachMoveStep(step moveStep) {
	if w.moves.awaited == step {
		close(w.moves.reached)
		w.moves.awaited = ""
	}
}

// moveUntil asks for a move, keeps the users at work, and reports whether it came to a step within a time.
func (w *world) moveUntil(step moveStep, wanted wantedMove, limit time.Duration) (reached bool) {
	if shard, _ := w.transfer(); shard < 0 {
		w.moves.wanted = &wanted
		w.manager.hurry()
	}
	signal := make(chan struct{})
	w.moves.awaited, w.moves.reached = step, signal
	defer func() { w.moves.wanted, w.moves.awaited = nil, "" }()
	for deadline := time.Now().Add(limit); !reached && active(deadline); {
		w.allowWork()
		w.outside(func() {
			select {
			case <-signal:
				reached = true
			case <-time.After(3 * time.Second):
			}
		})
	}
	return reached
}

func (w *world) anyMove() wantedMove {
	return wantedMove{w.random.IntN(w.volume.Shards()), pick[int64](w, 0, 32<<10, 1<<20)}
}

// moveUndisturbed moves a shard under the users, and demands that the volume stays Healthy.
func (w *world) moveUndisturbed(wanted wantedMove) {
	w.await("the volume is Healthy under an engine", func() bool {
		return w.engine() != nil && w.engine().serves() && w.manager.record.Phase == health.Healthy && w.notWhole() == 0
	})
	from := w.shard(wanted.shard)
	w.moves.undisturbed = true
	w.moveUntil(moveRecorded, wanted, patience)
	w.await("the move ends", func() bool {
		w.allowWork()
		shard, _ := w.transfer()
		return shard < 0 && w.shard(wanted.shard) != from
	})
	w.moves.undisturbed = false
}

// strikeMove aims a fault at a step of a move: any of the run's, one at either of its disks, or the loss of r others.
func (w *world) strikeMove() {
	step := pick(w, moveSteps...)
	if !w.moveUntil(step, w.anyMove(), 20*time.Second) {
		return
	}
	w.logf("the move is at: %s", step)
	if w.oneIn(2) {
		w.sleep(w.between(50*time.Microsecond, 10*time.Millisecond))
	}
	shard, t := w.transfer()
	switch choice := w.random.IntN(3); {
	case shard < 0 || choice == 0 || w.restoring():
		w.strike()
	case choice == 1:
		w.wipeOthersAlone()
	default:
		n, d := w.at(t.To), w.between(20*time.Millisecond, 24*time.Second)
		if former := w.manager.record.Shards[shard].FormerPlaces; len(former) > 0 && w.oneIn(2) {
			n = w.at(former[0])
		}
		w.logf("FAULT at a disk of the move (%s, %v)", n.name, d)
		pick(w, w.killAgent, w.cutPower, w.fillDisk, w.partitionNode, w.wipeTarget, func(n *node, d time.Duration) {
			n.disk.syncsFailUntil = w.until(d)
		})(n, d)
	}
}

// wipeTarget needs no margin while the copy counts for nothing.
func (w *world) wipeTarget(n *node, d time.Duration) {
	if _, t := w.transfer(); t.Stage != policy.Copying {
		w.wipeDisk(n, d)
		return
	}
	if w.oneIn(2) {
		w.stopAgent(n, d/8)
	}
	w.wipe(n)
}

// seemsHealthy reports whether the policy would call the volume Healthy, if all agents answered at this instant.
func (w *world) seemsHealthy() bool {
	s := policy.Survey{}
	for _, n := range w.nodes {
		var status agent.Status
		err := w.call(time.Nanosecond, func(ctx context.Context) (err error) {
			status, err = w.probe(n).Status(ctx)
			return err
		})
		s[n.place] = policy.NewAnswer(n.name, status, err)
	}
	return policy.Assess(w.manager.record, s).Complete()
}

// wipeOthersIfHealthy takes the status at its word, and destroys the engine and r shards that do not move. It reports
// whether it did.
func (w *world) wipeOthersIfHealthy() bool {
	if !w.seemsHealthy() {
		return false
	}
	moving, t := w.transfer()
	hidden := func(n *node) bool {
		return n.restored || n.disk.rotten() || active(n.cutUntil) || active(n.evictedUntil)
	}
	if moving < 0 || w.withChanges || active(w.calm) || slices.ContainsFunc(w.nodes, func(n *node) bool { return !n.retired && hidden(n) }) || w.surplus() != 0 {
		return false
	}
	w.logf("FAULT wipe r other shards of a Healthy volume, at stage %s", t.Stage)
	w.killEngines()
	others := slices.DeleteFunc(w.random.Perm(w.volume.Shards()), func(shard int) bool { return shard == moving })
	for _, shard := range others[:w.code().R] {
		w.count(diskWiped)
		w.stopAgent(w.shard(shard), time.Second)
		w.wipe(w.shard(shard))
	}
	w.restartEngine(w.between(time.Millisecond, 4*time.Second))
	return true
}

// wipeOthersAlone adds no further fault to the loss of r during a claim, which the architecture lists under what the
// protocol cannot tell.
func (w *world) wipeOthersAlone() {
	_, t := w.transfer()
	target := w.at(t.To)
	mayClaim := func() bool {
		_, err := target.state(w.volume.ID)
		return t.Stage == policy.Switching && err != nil && w.staged(target).TakingOver
	}
	if mayClaim() && (w.outOfReach() != 0 || w.hindered(w.moveSource())) || !w.wipeOthersIfHealthy() {
		return
	}
	for deadline := time.Now().Add(time.Minute); mayClaim() && active(deadline); {
		w.sleep(10 * time.Millisecond)
	}
}

// moveSource is that of a switch.
func (w *world) moveSource() *node {
	shard, _ := w.transfer()
	return w.at(w.manager.record.Shards[shard].FormerPlaces[0])
}

// stagedOn lists the nodes that have a staged copy's directory.
func (w *world) stagedOn() (names []string) {
	for _, n := range w.nodes {
		if !n.retired && slices.ContainsFunc(n.disk.top.names(), func(name string) bool { return strings.HasPrefix(name, "staged-") }) {
			names = append(names, n.name)
		}
	}
	return names
}

func (w *world) awaitMovesEnd() {
	w.await("the moves end, and leave no staged copy", func() bool {
		shard, _ := w.transfer()
		if shard >= 0 && w.engine() == nil && !w.detached {
			w.startEngine() // An older one may have fenced the last, and gets no orders.
		}
		return shard < 0 && len(w.stagedOn()) == 0
	})
}
