package construction

import (
	"fmt"
	"slices"

	"github.com/codedvolume/codedvolume/internal/coding/gf"
)

// Property is a part of the subspace condition.
type Property string

const (
	// Dimensions is the premise: each A is ℓ×ℓ, and each S has ℓ/r independent rows.
	Dimensions Property = "dimensions"
	// Independence lets the parities' projections span the lost shard.
	Independence Property = "independence"
	// Invariance lets the other data shards' projections cancel their share.
	Invariance Property = "invariance"
	// Nonsingularity lets any k shards decode.
	Nonsingularity Property = "nonsingularity"
)

// ViolationError names the part of the subspace condition that a set fails.
type ViolationError struct {
	Property Property
	Detail   string
}

func (v *ViolationError) Error() string { return fmt.Sprintf("%s fails: %s", v.Property, v.Detail) }

// Check tests the subspace condition by rank computations that assume nothing
// of how the set was built. It returns a *ViolationError for the first failure.
func (s Set) Check() error {
	if err := s.checkDimensions(); err != nil {
		return err
	}
	powers := make([][]gf.Matrix, len(s.Pairs))
	for i, p := range s.Pairs {
		powers[i] = s.Field.Powers(p.A, s.Parities)
	}
	if err := s.checkIndependence(powers); err != nil {
		return err
	}
	if err := s.checkInvariance(); err != nil {
		return err
	}
	return s.checkNonsingularity(powers)
}

func (s Set) checkDimensions() error {
	if len(s.Pairs) == 0 || len(s.Pairs[0].A) == 0 || s.Parities < 1 {
		return &ViolationError{Dimensions, "the set is empty"}
	}
	size := len(s.Pairs[0].A)
	misfit := func(row []byte) bool { return len(row) != size || int(slices.Max(row)) >= s.Field.Order() }
	for i, p := range s.Pairs {
		if len(p.A) != size || slices.ContainsFunc(p.A, misfit) {
			return &ViolationError{Dimensions, fmt.Sprintf("A%d is not %d by %d over %v", i, size, size, s.Field)}
		}
		if len(p.S)*s.Parities != size || slices.ContainsFunc(p.S, misfit) || s.Field.Rank(p.S) != len(p.S) {
			return &ViolationError{Dimensions, fmt.Sprintf("S%d is not a basis of 1/%d of the space", i, s.Parities)}
		}
	}
	return nil
}

func (s Set) checkIndependence(powers [][]gf.Matrix) error {
	for i, p := range s.Pairs {
		var images gf.Matrix
		for _, power := range powers[i] {
			images = append(images, s.Field.Product(p.S, power)...)
		}
		if rank := s.Field.Rank(images); rank != len(p.A) {
			return &ViolationError{Independence,
				fmt.Sprintf("the images of S%d under the powers of A%d span %d of %d dimensions", i, i, rank, len(p.A))}
		}
	}
	return nil
}

func (s Set) checkInvariance() error {
	for i, p := range s.Pairs {
		for j, other := range s.Pairs {
			if i != j && s.Field.Rank(slices.Concat(p.S, s.Field.Product(p.S, other.A))) != len(p.S) {
				return &ViolationError{Invariance, fmt.Sprintf("A%d moves S%d", j, i)}
			}
		}
	}
	return nil
}

func (s Set) checkNonsingularity(powers [][]gf.Matrix) error {
	for n := 1; n <= s.Parities; n++ {
		for _, shards := range subsets(len(s.Pairs), n) {
			for _, parities := range subsets(s.Parities, n) {
				if m := blockSubmatrix(powers, shards, parities); s.Field.Rank(m) != len(m) {
					return &ViolationError{Nonsingularity,
						fmt.Sprintf("the blocks of data shards %v and parities %v are singular", shards, parities)}
				}
			}
		}
	}
	return nil
}

// blockSubmatrix has a block row for each parity, since shards are columns:
// it is the system that decoding solves.
func blockSubmatrix(powers [][]gf.Matrix, shards, parities []int) gf.Matrix {
	var m gf.Matrix
	for _, j := range parities {
		blocks := make([]gf.Matrix, len(shards))
		for b, i := range shards {
			blocks[b] = powers[i][j]
		}
		m = append(m, gf.Beside(blocks...)...)
	}
	return m
}

// subsets lists the ways to choose size numbers below n, each ascending.
func subsets(n, size int) [][]int {
	if size == 0 {
		return [][]int{nil}
	}
	var all [][]int
	for last := range n {
		for _, rest := range subsets(last, size-1) {
			all = append(all, append(rest, last))
		}
	}
	return all
}
