package construction

import (
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/codedvolume/codedvolume/internal/coding/gf"
)

func field(t *testing.T, q int) *gf.Field {
	t.Helper()
	f, err := gf.New(q)
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func derive(t *testing.T, kind Kind, q, m int) Set {
	t.Helper()
	set, err := Derive(kind, field(t, q), m)
	if err != nil {
		t.Fatal(err)
	}
	return set
}

// promised reports whether the paper's theorem covers a field. For C₂ it leaves
// out the constant deg Q, which turns out not to matter above 42m+1.
func promised(kind Kind, q, m int) bool {
	switch {
	case kind == C:
		return q >= m+1
	case kind == C2:
		return q%3 == 1 && q > 42*m+1
	case q%2 == 0:
		return q%3 == 1 && q >= 3*m+1
	default:
		return q%3 == 1 && q >= 6*m+1
	}
}

func TestTheoremsHoldInEveryField(t *testing.T) {
	for q := 2; q <= gf.MaxOrder; q++ {
		f, err := gf.New(q)
		if err != nil {
			continue
		}
		for kind, most := range map[Kind]int{C: 5, C1: 3, C2: 3} {
			for m := 1; m <= most; m++ {
				set, err := Derive(kind, f, m)
				if errors.Is(err, ErrFieldUnfit) && !promised(kind, q, m) {
					continue
				}
				if err == nil {
					err = set.Check()
				}
				if err != nil || len(set.Pairs) != m*kind.GroupSize() {
					t.Errorf("%v with m=%d over %v has %d pairs: %v", kind, m, f, len(set.Pairs), err)
				}
			}
		}
	}
}

func TestLargestCodesOnDiskMeetTheCondition(t *testing.T) {
	for kind, m := range map[Kind]int{C: 7, C1: 4, C2: 4} {
		if err := derive(t, kind, 256, m).Check(); err != nil {
			t.Errorf("%v: %v", kind, err)
		}
	}
}

// Every A is λ times a block on one digit. These are the bytes on disk.
func TestCoefficientsOverBytes(t *testing.T) {
	f := gf.Bytes()
	for kind, want := range map[Kind]struct {
		m, lambdaStep int
		blocks        []gf.Matrix
	}{
		C: {7, 1, []gf.Matrix{{{1, 1}, {0, 1}}, {{1, 0}, {1, 1}}}},
		C1: {4, 1, []gf.Matrix{
			{{1, 214, 215}, {0, 215, 0}, {0, 0, 214}},
			{{214, 0, 0}, {214, 1, 215}, {0, 0, 215}},
			{{215, 0, 0}, {0, 214, 0}, {215, 215, 1}},
		}},
		C2: {4, 4, []gf.Matrix{
			{{1, 215, 214}, {0, 214, 0}, {0, 0, 215}},
			{{177, 0, 0}, {2, 179, 177}, {0, 0, 2}},
			{{123, 0, 0}, {0, 4, 0}, {4, 123, 127}},
			{{8, 0, 0}, {0, 246, 0}, {0, 0, 254}},
		}},
	} {
		for m := 1; m <= want.m; m++ {
			for i, pair := range derive(t, kind, 256, m).Pairs {
				group, r := i/kind.GroupSize(), kind.Parities()
				block := f.Scale(f.Exp(group*want.lambdaStep), want.blocks[i%kind.GroupSize()])
				z := digitMatching(r, len(pair.A), group)
				if !reflect.DeepEqual(f.Product(z.stack(gf.Identity(r)), pair.A), z.stack(block)) {
					t.Errorf("%v with m=%d: A%d is not %v on digit %d", kind, m, i, block, group)
				}
			}
		}
	}
}

func TestSearchForH(t *testing.T) {
	failing := func(q int) (list []byte) {
		f := field(t, q)
		for h := 1; h < q; h++ {
			if !servesOneMatching(f, byte(h)) {
				list = append(list, byte(h))
			}
		}
		return list
	}
	for q, want := range map[int]int{4: 0, 7: 0, 13: 0, 19: 0, 16: 4} {
		if got := q - 1 - len(failing(q)); got != want {
			t.Errorf("%d values of h work in GF(%d), want %d", got, q, want)
		}
	}
	if got := failing(256); !slices.Equal(got, []byte{1, 11, 69, 78, 79, 147, 152, 153, 214, 215, 220}) {
		t.Errorf("in GF(256), h cannot be %v", got)
	}
}

func TestUnfitFieldIsRefusedWithTheBound(t *testing.T) {
	for _, c := range []struct {
		kind Kind
		q, m int
		want string
	}{
		{C, 4, 4, "q >= m+1 (here 5)"},
		{C1, 4, 2, "3m+1 if even or 6m+1 if odd (here 7)"},
		{C1, 13, 3, "6m+1 if odd (here 19)"},
		{C1, 32, 1, "3 | q-1"},
		{C1, 27, 1, "3 | q-1"},
		{C2, 19, 1, "24m+1 if odd (here 25)"},
		{C2, 16, 2, "12m+1 if even"},
	} {
		_, err := Derive(c.kind, field(t, c.q), c.m)
		if !errors.Is(err, ErrFieldUnfit) || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%v with m=%d over GF(%d) gave error %v, want %q in it", c.kind, c.m, c.q, err, c.want)
		}
	}
	for _, m := range []int{-1, 0, 7, 1 << 30} {
		if _, err := DeriveLeast(C1, m); err == nil || errors.Is(err, ErrFieldUnfit) {
			t.Errorf("m=%d gave error %v", m, err)
		}
	}
}

func TestCheckNamesWhatFails(t *testing.T) {
	for name, c := range map[string]struct {
		kind   Kind
		q      int
		damage func(*Set)
		want   Property
		detail string
	}{
		"no pairs":          {C, 5, func(s *Set) { s.Pairs = nil }, Dimensions, "empty"},
		"a ragged A":        {C, 5, func(s *Set) { s.Pairs[1].A[2] = nil }, Dimensions, "A1"},
		"a foreign element": {C, 5, func(s *Set) { s.Pairs[1].A[2][0] = 5 }, Dimensions, "A1"},
		"a dependent S":     {C, 5, func(s *Set) { s.Pairs[2].S[0] = s.Pairs[2].S[1] }, Dimensions, "S2"},
		"a scalar A":        {C1, 16, func(s *Set) { s.Pairs[4].A = gf.Identity(9) }, Independence, "S4"},
		"a stray entry":     {C, 5, func(s *Set) { s.Pairs[3].A[0][2] = 1 }, Invariance, "A3 moves S0"},
		"a repeated pair":   {C2, 64, func(s *Set) { s.Pairs[5] = s.Pairs[1] }, Invariance, "A5 moves S1"},
		"a singular A": {C, 5, func(s *Set) { s.Pairs = s.Pairs[:1]; clear(s.Pairs[0].A[3]) },
			Nonsingularity, "shards [0] and parities [1]"},
		"two groups with one λ": {C, 4, func(s *Set) { rescale(s, 2, s.Field.Exp(2)) },
			Nonsingularity, "shards [0 2] and parities [0 1]"},
		"λ and −λ, whose squares agree": {C1, 13, func(s *Set) { rescale(s, 3, s.Field.Exp(5)) },
			Nonsingularity, "shards [0 3] and parities [0 2]"},
		"an h that fails only three at once": {C2, 256, func(s *Set) { s.Pairs = long(s.Field, 3, 11, []byte{1}) },
			Nonsingularity, "parities [0 1 2]"},
	} {
		set := derive(t, c.kind, c.q, 2)
		c.damage(&set)
		var violation *ViolationError
		if err := set.Check(); !errors.As(err, &violation) || violation.Property != c.want || !strings.Contains(err.Error(), c.detail) {
			t.Errorf("%s gave error %v, want %s and %q", name, err, c.want, c.detail)
		}
	}
}

func rescale(s *Set, from int, factor byte) {
	for i := from; i < len(s.Pairs); i++ {
		s.Pairs[i].A = s.Field.Scale(factor, s.Pairs[i].A)
	}
}
