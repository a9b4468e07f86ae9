package sim

import (
	"context"
	"fmt"
	"math/rand/v2"
	"runtime"
	"runtime/debug"
	"runtime/pprof"
	"strconv"
	"testing"
	"testing/cryptotest"
	"testing/synctest"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/pkg/agent"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

const (
	rounds          = 8
	roundOperations = 14
	// noJournal, as Tuning.EntryBytes, has every flush wait for its record.
	noJournal = -1
	// realTimeLimit ends a run that spins without letting virtual time pass.
	realTimeLimit = 5 * time.Minute
)

var (
	twoOne  = msrcode.Params{K: 2, R: 1, Construction: msrcode.ReedSolomon}
	twoTwo  = msrcode.Params{K: 2, R: 2}
	fourTwo = msrcode.Params{K: 4, R: 2}

	// shapes is taken in turn. The small ones come more often: their quorums are the tightest.
	shapes = []msrcode.Params{
		twoOne, twoTwo, {K: 2, R: 3}, fourTwo, {K: 6, R: 3}, twoOne, twoTwo, fourTwo, {K: 8, R: 3, Construction: msrcode.Long},
		twoOne, twoTwo, {K: 2, R: 3}, {K: 4, R: 2, ParityRepair: msrcode.Decode},
	}
)

// simulate runs a script in a new world, whose volume has been created. The seed chooses MinWriteShards if that is zero.
func simulate(t *testing.T, seed uint64, shape agent.Volume, out output, script func(*world)) (r result) {
	t.Helper()
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	// A collection would reorder goroutines, so they happen between runs.
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	defer runtime.GC()
	defer time.AfterFunc(realTimeLimit, func() {
		debug.SetTraceback("all")
		panic(fmt.Sprintf("seed %d does not end", seed))
	}).Stop()
	cryptotest.SetGlobalRandom(t, seed)
	// A panic's traceback shows the label.
	t.Setenv("GODEBUG", "tracebacklabels=1")
	pprof.Do(t.Context(), pprof.Labels("seed", strconv.FormatUint(seed, 10)), func(context.Context) {
		synctest.Test(t, func(*testing.T) {
			life, end := context.WithCancel(context.Background())
			w := &world{seed: seed, start: time.Now(), random: rand.New(rand.NewPCG(seed, 0)), life: life, output: out}
			w.result.struck = struck{}
			w.mu.Lock()
			if w.create(shape); !w.failed() {
				script(w)
			}
			w.checkHistory()
			r = w.result
			end()
			w.mu.Unlock()
			time.Sleep(time.Hour)
			w.tasks.Wait()
		})
	})
	return r
}

func (w *world) create(shape agent.Volume) {
	code := shape.Code
	w.volume = shape
	w.volume.ID, w.volume.Name = agent.NewVolumeID(), "data"
	if least := max(code.K, code.R+1); shape.MinWriteShards == 0 && w.oneIn(4) {
		w.volume.MinWriteShards = least + w.random.IntN(code.K+code.R-least+1)
	}
	var err error
	if w.volume, _, err = format.Resolve(w.volume); err != nil {
		w.fail("%w", err)
		return
	}
	w.tuning = volume.Tuning{
		RecordBytes: pick(w, 16, 32, 64) << 10, SegmentBytes: pick[int64](w, 48, 96, 256) << 10,
		ReplayBytes: pick[int64](w, 16, 64, 256) << 10, SlackBytes: pick[int64](w, 4, 32) << 10,
		EntryBytes: pick(w, noJournal, 16<<10, 64<<10, 256<<10), WeakWrapping: true,
	}
	blocks := pick(w, 24, 40, 64)
	w.history, w.network.cuts = newHistory(blocks, offsetOf(blocks)), map[route]cut{}
	w.startManager()
	w.logf("%+v %+v standalone=%t", w.volume, w.tuning, w.manager.standalone)
	for shard := range w.volume.Shards() {
		n := w.manager.placed[shard]
		w.await("an agent starts", n.up)
		if err := w.call(patience, func(ctx context.Context) error { return w.probe(n).Create(ctx, w.volume, shard, w.history.sizeBytes) }); err != nil {
			w.fail("create: %w", err)
		}
	}
	w.spawn(w.manager.run)
}

// torment is the script of a seed: rounds of work, each with faults aimed at a phase, and then a demand
// for a healthy volume.
func (w *world) torment() {
	w.withSnapshots, w.withHolders = w.seed%4 == 0, w.seed%holderOneIn == 1
	if w.seed%pagingOneIn < pagingSeeds {
		w.allowPaging()
	}
	if w.seed%changeOneIn == 1 {
		w.allowChanges()
	}
	w.moves.allowed = w.seed%moveOneIn < movingSeeds
	if w.seed%diskOneIn < diskSeeds {
		w.allowDisks()
	}
	w.chooseFaults()
	last := rounds
	if w.withChanges {
		last = changeRounds
		w.strikeChangeInTurn()
	} else {
		w.startEngine()
		if w.moves.allowed && w.oneIn(2) {
			w.moveUndisturbed(w.anyMove())
		}
		if w.seed%moveOneIn == 0 {
			w.allowRebalancing()
		}
	}
	for round := 0; round < last && !w.failed(); round++ {
		switch {
		case w.withChanges && w.oneIn(2):
			w.strikeChange()
		case w.moves.allowed && w.oneIn(2):
			w.strikeMove()
		default:
			w.provoke(pick(w, ordinary, ordinary, recovery, cleaning, repair))
		}
		for w.strike(); w.oneIn(2); w.strike() {
			w.sleep(w.between(50*time.Microsecond, 50*time.Millisecond))
		}
		if w.oneIn(5) {
			w.sleep(w.between(50*time.Microsecond, 50*time.Millisecond))
			w.killEngine(nil, w.between(time.Millisecond, 30*time.Second))
		}
		w.sleep(w.between(30*time.Millisecond, 8*time.Second))
	}
	if w.withChanges {
		w.finishChanges()
	}
	if w.oneIn(4) {
		w.healDetached()
	} else {
		w.heal()
	}
	// Snapshots would keep the lost blocks after they have been overwritten.
	if w.seed%4 == 2 {
		w.ruin()
	}
	if w.oneIn(16) {
		w.export()
	}
	w.readFromAnyK()
}

// provoke sets the users to work, tries to bring a phase about, and returns a moment into it.
func (w *world) provoke(ph phase) {
	n := pick(w, w.manager.placed...)
	switch {
	case ph == recovery && w.engine() != nil && w.oneIn(3):
		w.supersedeEngine(nil, w.between(time.Millisecond, 16*time.Millisecond))
	case ph == recovery:
		w.allowWork()
		w.sleep(w.between(time.Millisecond, 32*time.Millisecond))
		w.killEngine(nil, time.Millisecond)
	case w.engine() == nil:
		w.startEngine()
	case ph == repair && !w.restoring():
		pick(w, w.killAgent, w.wipeDisk)(n, w.between(20*time.Millisecond, 160*time.Millisecond))
	}
	w.allowWork()
	if ph == cleaning {
		w.allowWork()
	}
	if w.pages != nil && (ph == ordinary || ph == cleaning) && w.oneIn(2) {
		ph = paging
	}
	w.awaitPhase(ph, w.between(2*time.Second, 4*time.Second))
	w.sleep(w.between(200*time.Microsecond, 13*time.Millisecond))
}

func (w *world) allowWork() {
	for _, e := range w.engines {
		e.allow(roundOperations)
	}
}

// checkHistory looks again at what engines found, since an older one's flush can succeed after that.
func (w *world) checkHistory() {
	for block := range w.history.blocks {
		if err := w.history.blocks[block].check(); err != nil {
			w.fail("block %d: %w", block, err)
		}
	}
}
