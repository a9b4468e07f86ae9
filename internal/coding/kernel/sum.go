package kernel

import (
	"slices"

	"github.com/codedvolume/codedvolume/internal/coding/gf"
)

// Ref names one sub-chunk: the Index-th of a buffer given to [Program.Run].
type Ref struct{ Buffer, Index int }

// Two values of Ref.Buffer are not places in Run's list of buffers.
const (
	// Out is Run's last argument.
	Out = -1
	// Temp holds intermediate values. Each is assigned once, and takes memory
	// only until its last use.
	Temp = -2
)

// Term is a sub-chunk times an element of GF(256).
type Term struct {
	Ref

	Factor byte
}

// Sum is a linear combination of distinct sub-chunks, with no factor of zero.
type Sum []Term

// Of returns the sum that is just ref.
func Of(ref Ref) Sum { return Sum{{ref, 1}} }

// Plus returns s + factor·other. Like append, it may reuse s.
func (s Sum) Plus(factor byte, other Sum) Sum {
	f, before := gf.Bytes(), len(s)
	for _, t := range other {
		t.Factor = f.Mul(factor, t.Factor)
		if i := slices.IndexFunc(s[:before], func(u Term) bool { return u.Ref == t.Ref }); i >= 0 {
			s[i].Factor ^= t.Factor
		} else {
			s = append(s, t)
		}
	}
	return slices.DeleteFunc(s, func(t Term) bool { return t.Factor == 0 })
}

// Assignment sets a sub-chunk to a sum.
type Assignment struct {
	To  Ref
	Sum Sum
}

// Step is a set of assignments that are computed in one pass over their
// inputs. None of them may read what another sets.
type Step []Assignment
