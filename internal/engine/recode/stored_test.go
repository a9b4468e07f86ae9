package recode_test

import (
	"testing"

	"github.com/codedvolume/codedvolume/internal/engine/recode"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/test/stored"
)

// storedNodes is how many nodes a sample has: three for its first log, and four for the next, of which one is shared.
const storedNodes = 6

// Each sample is a volume with sectors of 512 bytes whose engine died at a step of a change. They stay in testdata for good.
func TestStoredChangesStillOpenAndEnd(t *testing.T) {
	for name, step := range map[string]recode.Step{
		"v2-filling": recode.StepTargeted, "v2-switched": recode.StepMarked, "v2-taken-over": recode.StepTookOver,
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, format.Volume{Code: twoOne, SectorBytes: format.SmallSectorBytes})
			next := f.later(1, twoTwo, 2)
			kept := stored.Open(t, name, func() stored.Sample { return f.dieAt(step, next) })
			f.model.want = kept.Files["image"]
			for i, dir := range kept.Dirs {
				f.stop(i)
				f.useDir(i, dir)
				f.start(i)
			}
			f.first.Volume, next.Volume = f.onlyLogOn(0), f.onlyLogOn(storedNodes-1)
			if got := format.SectorSize(next.Volume); got != format.SmallSectorBytes {
				t.Errorf("the later log has sectors of %d bytes", got)
			}
			f.checkExport("data", 0, 1, 2, 3, 4, 5)

			e := f.newEngine(f.first, next).attach()
			e.awaitSwitch(next)
			e.checkStored(next)
		})
	}
}

func (f *fixture) dieAt(step recode.Step, next *log) stored.Sample {
	e := f.newEngine(f.first, nil).attach()
	e.write(0, 3*block)
	e.write(sizeBytes-block, block)
	f.must(e.Flush(f.ctx))
	e.changeUpTo(f.first, next, step)
	e.crash()
	sample := stored.Sample{Files: map[string][]byte{"image": f.model.want}}
	for i := range storedNodes {
		f.stop(i)
		sample.Dirs = append(sample.Dirs, f.nodes[i].dir)
	}
	return sample
}

func (f *fixture) onlyLogOn(node int) format.Volume {
	status, err := f.nodes[node].client.Status(f.ctx)
	if f.must(err); len(status.Shards) != 1 {
		f.Fatalf("node %d has %d shards", node, len(status.Shards))
	}
	return status.Shards[0].Volume
}
