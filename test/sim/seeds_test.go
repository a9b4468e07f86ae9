package sim

import (
	"flag"
	"os"
	"testing"

	"github.com/codedvolume/codedvolume/pkg/agent"
)

var (
	oneSeed    = flag.Uint64("seed", 0, "run this seed alone, and print its faults and logs")
	seedCount  = flag.Uint64("seeds", 200, "how many seeds to run")
	firstSeed  = flag.Uint64("first", 1, "the first seed")
	stride     = flag.Uint64("stride", 1, "the step between seeds: from seed 1, 3 gives those with a holder, 7 those that change the code, 11 some that make moves, and 17 some with several disks a machine")
	enough     = flag.Int("failures", 20, "stop after so many seeds have failed")
	everyEvent = flag.Bool("io", false, "with -seed, print every message and disk operation")
)

// soakSeeds is the number of seeds from which every fault must have struck in every phase, and every blow at every step.
const soakSeeds = 2000

func runSeed(t *testing.T, seed uint64, out output) result {
	t.Helper()
	return simulate(t, seed, agent.Volume{Code: shapes[seed%uint64(len(shapes))], Encrypted: seed%encryptedOneIn == 0}, out, (*world).torment)
}

func TestSeeds(t *testing.T) {
	first, count, out := *firstSeed, *seedCount, output{}
	if *oneSeed != 0 {
		first, count, out = *oneSeed, 1, output{os.Stdout, *everyEvent}
	}
	var total counts
	var disks diskCounts
	var pages pageCounts
	steps, moved := struck{}, 0
	failures, ruined, switches, ran := 0, 0, 0, uint64(0)
	for ; ran < count && failures < *enough; ran++ {
		seed := first + ran**stride
		r := runSeed(t, seed, out)
		if r.ruined {
			ruined++
		}
		steps.add(r.struck)
		disks.add(r.disks)
		pages.add(r.pages)
		switches, moved = switches+r.switches, moved+r.moves
		if total.add(&r.counts); r.err != nil {
			failures++
			t.Errorf("seed %d fails %v\nreplay it with: go test ./test/sim -run Seeds -v -seed %[1]d", seed, r.err)
		}
	}
	t.Logf("%d of %d seeds failed, and %d lost blocks on purpose; the faults that took effect:\n%v", failures, ran, ruined, &total)
	t.Logf("engines switched codes %d times; the steps at which they were struck:\n%v", switches, steps)
	if t.Logf("%d moves copied first, and ended with the volume whole", moved); *stride == 1 && ran >= 100 && moved == 0 {
		t.Error("no seed moved a shard by copying first")
	}
	if t.Log(disks); *stride == 1 && ran >= 200 && min(disks.stayedOnMachine, disks.followed, disks.followedToAnother) == 0 {
		t.Error("the seeds with several disks a machine have left something out")
	}
	if t.Logf("pages of the block map: %+v", pages); *stride == 1 && ran >= 200 && pages.anyZero() {
		t.Error("one of those never happened")
	}
	if *stride == 1 && ran >= 100 && switches == 0 {
		t.Error("no seed changed its code")
	}
	if *stride == 1 && ran >= 100 && ruined == 0 {
		t.Error("no seed lost a block, so none was checked against the model of what can be decoded")
	}
	if zeros := append(total.zeros(), steps.zeros()...); *stride == 1 && ran >= soakSeeds && len(zeros) > 0 {
		t.Errorf("these never happened: %q", zeros)
	}
}

// Preemption can send one run another way, so each seed gets a few to take the same course twice.
func TestASeedReplays(t *testing.T) {
	const seeds, attempts = 8, 12
	seedOf := map[uint64]uint64{} // by trace
	for seed := uint64(1); seed <= seeds; seed++ {
		repeated := false
		for attempt := 0; attempt < attempts && !repeated; attempt++ {
			trace := runSeed(t, seed, output{}).trace
			if other := seedOf[trace]; other != 0 && other != seed {
				t.Fatalf("seeds %d and %d take the same course", other, seed)
			}
			repeated, seedOf[trace] = seedOf[trace] == seed, seed
		}
		if !repeated {
			t.Errorf("seed %d takes a new course in each of %d runs", seed, attempts)
		}
	}
}
