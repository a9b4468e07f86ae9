package msrcode

import (
	"fmt"
	"slices"
	"sync"

	"github.com/codedvolume/codedvolume/internal/coding/kernel"
)

// repairPlan holds the two halves of rebuilding one shard from projections.
type repairPlan struct {
	project, repair func() *kernel.Program
	reads           func() []int
}

func (c *Code) repairPlans() []repairPlan {
	if c.params.Construction == ReedSolomon {
		return nil
	}
	plans := make([]repairPlan, c.shards())
	if c.params.ParityRepair == Decode {
		plans = plans[:c.params.K]
	}
	for lost := range plans {
		plans[lost] = repairPlan{
			project: c.compileOnce(c.kernel, func(p *planner) []kernel.Step { return p.project(lost) }),
			repair:  c.compileOnce(c.kernel, func(p *planner) []kernel.Step { return p.repair(lost) }),
			reads: sync.OnceValue(func() []int {
				var reads []int
				for _, term := range slices.Concat(c.generator.projection(lost)...) {
					reads = append(reads, term.Index)
				}
				slices.Sort(reads)
				return reads
			}),
		}
	}
	return plans
}

// CanRepair reports whether [Code.Project] and [Code.Repair] can rebuild shard
// lost. They cannot with [ReedSolomon], nor for a parity shard with [Decode]:
// use [Code.Reconstruct] then.
func (c *Code) CanRepair(lost int) bool { return lost >= 0 && lost < len(c.repairs) }

// ProjectionSubChunks lists, ascending, the sub-chunks that [Code.Project]
// reads to rebuild shard lost. It touches no others, so a helper may leave them
// on its disk. The list is nil unless CanRepair(lost).
func (c *Code) ProjectionSubChunks(lost int) []int {
	if !c.CanRepair(lost) {
		return nil
	}
	return slices.Clone(c.repairs[lost].reads())
}

// Project computes what the helper that holds shard sends to rebuild shard
// lost. It is the same computation for every helper, and out is 1/r of shard.
func (c *Code) Project(lost int, shard, out []byte) error {
	if err := c.checkRepair(lost, len(shard)); err != nil {
		return err
	}
	if want := len(shard) / c.params.R; len(out) != want {
		return fmt.Errorf("the projection of %d bytes has %d, and out has %d", len(shard), want, len(out))
	}
	c.repairs[lost].project().Run(len(shard)/c.SubChunks(), [][]byte{shard}, out)
	return nil
}

// Repair rebuilds shard lost into out, from the projections of all the other
// shards. They are listed by shard number, with nil at lost.
func (c *Code) Repair(lost int, projections [][]byte, out []byte) error {
	if err := c.checkRepair(lost, len(out)); err != nil {
		return err
	}
	if len(projections) != c.shards() {
		return fmt.Errorf("got %d projections, and need %d: one for each shard, nil at the lost one", len(projections), c.shards())
	}
	want := len(out) / c.params.R
	for i, projection := range projections {
		if i == lost && len(projection) != 0 {
			return fmt.Errorf("got a projection from shard %d, which is the lost one", i)
		}
		if i != lost && len(projection) != want {
			return fmt.Errorf("the projection from shard %d has %d bytes, and rebuilding %d needs %d", i, len(projection), len(out), want)
		}
	}
	c.repairs[lost].repair().Run(len(out)/c.SubChunks(), projections, out)
	return nil
}

func (c *Code) checkRepair(lost, size int) error {
	switch {
	case lost < 0 || lost >= c.shards():
		return fmt.Errorf("there is no shard %d: the code has %d", lost, c.shards())
	case c.params.Construction == ReedSolomon:
		return fmt.Errorf("%s has no projections: rebuild shard %d with Reconstruct", ReedSolomon, lost)
	case !c.CanRepair(lost):
		return fmt.Errorf("parity repair %s has no projections for parity shard %d: rebuild it with Reconstruct", Decode, lost)
	case size == 0 || size%c.SubChunks() != 0:
		return c.sizeError(size)
	}
	return nil
}
