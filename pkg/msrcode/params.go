package msrcode

import "fmt"

// Construction names a family of codes.
type Construction string

const (
	// AccessOptimal is the paper's C (r = 2) or C₁ (r = 3). A helper reads
	// only the 1/r of its shard that it sends. It is the default.
	AccessOptimal Construction = "AccessOptimal"
	// Long is the paper's C₂ (r = 3). It needs fewer sub-chunks for the same
	// k, but helpers read their whole shard to repair every fourth data shard.
	Long Construction = "Long"
	// ReedSolomon is klauspost/reedsolomon's default code. It has no
	// projections: rebuilding a shard takes k whole shards.
	ReedSolomon Construction = "ReedSolomon"
)

// ParityRepair says how a lost parity shard is rebuilt.
type ParityRepair string

const (
	// Optimal rebuilds a parity shard from projections, as cheaply as a data
	// shard, for r times the sub-chunks. It is the default.
	Optimal ParityRepair = "Optimal"
	// Decode is the paper's code exactly: a parity shard takes k whole shards.
	Decode ParityRepair = "Decode"
)

// Params names a code. Equal Params give the same bytes in every release.
type Params struct {
	// K is the number of data shards.
	K int
	// R is the number of parity shards, and so of losses survived.
	R int
	// Construction is AccessOptimal if empty.
	Construction Construction
	// ParityRepair is Optimal if empty. ReedSolomon ignores it.
	ParityRepair ParityRepair
}

const allowedShapes = "AccessOptimal takes r=2 with k from 2 to 14, or r=3 with k from 2 to 12; " +
	"Long takes r=3 with k from 2 to 16; ReedSolomon takes r from 1 to 4 with k from 1 to 16"

// Validate reports whether [New] accepts p. Its error lists the allowed shapes.
func (p Params) Validate() error {
	p = p.withDefaults()
	if p.ParityRepair != Optimal && p.ParityRepair != Decode {
		return fmt.Errorf("unknown parity repair %q: use %s or %s", p.ParityRepair, Optimal, Decode)
	}
	var ok bool
	switch p.Construction {
	case AccessOptimal:
		ok = p.K >= 2 && (p.R == 2 && p.K <= 14 || p.R == 3 && p.K <= 12)
	case Long:
		ok = p.R == 3 && p.K >= 2 && p.K <= 16
	case ReedSolomon:
		ok = p.R >= 1 && p.R <= 4 && p.K >= 1 && p.K <= 16
	default:
		return fmt.Errorf("unknown construction %q: %s", p.Construction, allowedShapes)
	}
	if !ok {
		return fmt.Errorf("no %s code has k=%d and r=%d: %s", p.Construction, p.K, p.R, allowedShapes)
	}
	return nil
}

func (p Params) withDefaults() Params {
	if p.Construction == "" {
		p.Construction = AccessOptimal
	}
	if p.ParityRepair == "" {
		p.ParityRepair = Optimal
	}
	return p
}
