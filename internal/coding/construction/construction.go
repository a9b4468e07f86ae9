// Package construction derives the codes of Raviv, Silberstein and Etzion,
// "Constructions of High-Rate Minimum Storage Regenerating Codes over Small
// Fields", from the paper's definitions, and checks the subspace condition.
// Names of sections and matrices in its comments are the paper's.
package construction

import (
	"errors"
	"fmt"

	"github.com/codedvolume/codedvolume/internal/coding/gf"
)

// Kind is one of the paper's three constructions.
type Kind int

const (
	// C is access-optimal, with two parities and k = 2m.
	C Kind = iota
	// C1 is access-optimal, with three parities and k = 3m.
	C1
	// C2 has three parities and k = 4m.
	C2
)

// ErrFieldUnfit is wrapped by the error for a field in which a construction
// does not exist.
var ErrFieldUnfit = errors.New("unfit field")

// maxSubChunks bounds ℓ, since the matrices are dense ℓ×ℓ.
const maxSubChunks = 1024

// KindOf returns the construction for two or three parities. With three, long
// chooses between C2 and C1.
func KindOf(parities int, long bool) Kind {
	switch {
	case parities == 2:
		return C
	case long:
		return C2
	default:
		return C1
	}
}

// String returns the paper's name for the construction.
func (k Kind) String() string { return [...]string{"C", "C1", "C2"}[k] }

// Parities returns r.
func (k Kind) Parities() int { return [...]int{2, 3, 3}[k] }

// GroupSize returns how many data shards one matching serves.
func (k Kind) GroupSize() int { return [...]int{2, 3, 4}[k] }

// Groups returns m, the number of matchings that so many data shards need.
func (k Kind) Groups(dataShards int) int {
	return (dataShards + k.GroupSize() - 1) / k.GroupSize()
}

// Bound says what the derivation needs of the field's size q, in terms of m.
// For C2 it counts the 4m scalars whose sixth powers must differ; an h must
// exist too, which the paper guarantees for a q above 42m+1 and a constant.
func (k Kind) Bound() string {
	return [...]string{
		"q >= m+1",
		"3 | q-1, and q >= 3m+1 if even or 6m+1 if odd",
		"3 | q-1, and q >= 12m+1 if even or 24m+1 if odd",
	}[k]
}

// Pair belongs to one data shard. Parity j holds Aʲ times the shard, and to
// rebuild the shard each helper sends S times its own.
type Pair struct {
	A gf.Matrix // ℓ × ℓ
	S gf.Matrix // ℓ/r × ℓ
}

// Set is the paper's (A,S)-set. Any subset of a set that meets the subspace
// condition meets it too, which is how codes are shortened.
type Set struct {
	Field    *gf.Field
	Parities int
	Pairs    []Pair
}

// Derive builds the construction with m matchings over f.
func Derive(kind Kind, f *gf.Field, m int) (Set, error) {
	size := 1
	for i := 0; i < m && size <= maxSubChunks; i++ {
		size *= kind.Parities()
	}
	if m < 1 || size > maxSubChunks {
		return Set{}, fmt.Errorf("%v cannot have m=%d: it needs m >= 1 and at most %d sub-chunks", kind, m, maxSubChunks)
	}
	if least := kind.leastOrder(f, m); f.Order() < least || kind != C && f.Order()%3 != 1 {
		return Set{}, fmt.Errorf("%w: %v with m=%d does not exist over %v: it needs %s (here %d)",
			ErrFieldUnfit, kind, m, f, kind.Bound(), least)
	}
	set := Set{Field: f, Parities: kind.Parities()}
	switch kind {
	case C:
		set.Pairs = twoParities(f, size, m)
	case C1:
		set.Pairs = threeParities(f, size, m)
	case C2:
		h, lambdas, ok := searchLongScalars(f, m)
		if !ok {
			return Set{}, fmt.Errorf("%w: %v with m=%d does not exist over %v: no h works, and one is sure to only for q > 42m+1",
				ErrFieldUnfit, kind, m, f)
		}
		set.Pairs = long(f, size, h, lambdas)
	}
	return set, nil
}

// leastOrder is Bound as a number, for fields of f's characteristic.
func (k Kind) leastOrder(f *gf.Field, m int) int {
	sixthRoots := 6
	if f.Characteristic() == 2 {
		sixthRoots = 3
	}
	return [...]int{1, sixthRoots, 4 * sixthRoots}[k]*m + 1
}

// DeriveLeast builds the construction over the smallest field that Derive takes.
func DeriveLeast(kind Kind, m int) (Set, error) {
	for q := 2; q < gf.MaxOrder; q++ {
		f, err := gf.New(q)
		if err != nil {
			continue // not a prime power
		}
		if set, err := Derive(kind, f, m); !errors.Is(err, ErrFieldUnfit) {
			return set, err
		}
	}
	return Derive(kind, gf.Bytes(), m)
}
