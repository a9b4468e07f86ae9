package circuit

import (
	"math/rand/v2"
	"testing"

	"github.com/codedvolume/codedvolume/internal/coding/gf"
)

// build returns a circuit for the columns, whose input i is stream i.
func build(outputs int, factors []Factors) (*Circuit, []Value) {
	c, columns := new(Circuit), make([]Column, len(factors))
	for i, v := range factors {
		columns[i] = Column{c.Load(i), v}
	}
	return c, c.Sums(outputs, columns)
}

// evaluate fails on a value that is read before it is set.
func evaluate(t *testing.T, c *Circuit, streams []byte) map[Value]byte {
	t.Helper()
	f, values := gf.Bytes(), map[Value]byte{0: 0}
	read := func(v Value) byte {
		x, ok := values[v]
		if !ok {
			t.Fatalf("value %d is read before it is set", v)
		}
		return x
	}
	for _, g := range c.Gates {
		switch g.Op {
		case Load:
			values[g.Out] = streams[g.Stream]
		case Double:
			values[g.Out] = f.Mul(2, read(g.A))
		case Multiply:
			for _, m := range g.Multiples {
				values[m.Out] = f.Mul(m.Factor, read(g.A)) ^ read(m.Plus)
			}
		default:
			values[g.Out] = read(g.A) ^ read(g.B)
		}
	}
	return values
}

func TestSumsAreRight(t *testing.T) {
	for seed := range uint64(3000) {
		random := rand.New(rand.NewPCG(seed, 0))
		palette := []byte{0, 1, 2, 3, 4, 6, 7, 214, 215}[:1+random.IntN(9)]
		for range random.IntN(12) {
			palette = append(palette, byte(random.Uint32()))
		}
		outputs, factors := 1+random.IntN(MaxOutputs), make([]Factors, random.IntN(33))
		for i := range factors {
			for o := range outputs {
				factors[i] |= Factors(palette[random.IntN(len(palette))]) << (8 * o)
			}
		}
		c, sums := build(outputs, factors)
		for i, v := range factors {
			unit := make([]byte, len(factors))
			unit[i] = 1
			values := evaluate(t, c, unit)
			for o, sum := range sums {
				if values[sum] != v.At(o) {
					t.Fatalf("seed %d: input %d reaches output %d times %d, want %d", seed, i, o, values[sum], v.At(o))
				}
			}
		}
	}
}

func TestMultiplicationsAreShared(t *testing.T) {
	var powers []Factors
	for i := range 30 {
		a := gf.Bytes().Exp(7 * i)
		powers = append(powers, 1|Factors(a)<<8|Factors(gf.Bytes().Mul(a, a))<<16)
	}
	for name, test := range map[string]struct {
		factors []Factors
		most    int // look-ups
	}{
		"a group of C, with λ = 2":        {[]Factors{0x0201, 0x0201, 0x0200}, 0},
		"a group of C₁":                   {[]Factors{0x010101, 0xd7d601, 0xd6d701, 0xd7d600, 0xd6d700}, 1},
		"a group of C₁, with λ = 2":       {[]Factors{0x7fb301, 0x040201, 0x7bb101, 0x04b100, 0x04b300}, 2},
		"a coupled pair":                  {[]Factors{0xf4f4, 0xf5f4}, 1},
		"30 columns of the form 1, a, a²": {powers, 14},
	} {
		c, _ := build(MaxOutputs, test.factors)
		lookUps := 0
		for _, g := range c.Gates {
			lookUps += len(g.Multiples)
		}
		if lookUps > test.most {
			t.Errorf("%s takes %d look-ups, want at most %d", name, lookUps, test.most)
		}
	}
}
