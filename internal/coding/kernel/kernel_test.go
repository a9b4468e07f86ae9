package kernel

import (
	"bytes"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"github.com/codedvolume/codedvolume/internal/coding/circuit"
	"github.com/codedvolume/codedvolume/internal/coding/gf"
)

func TestKnownAnswers(t *testing.T) {
	t.Log("this processor runs", Supported())
	for _, k := range Supported() {
		if err := k.selfTest(); err != nil {
			t.Error(err)
		}
	}
	if got, want := Best().String(), Supported()[0].String(); got != want {
		t.Errorf("the chosen kernel is %s, want %s", got, want)
	}
}

func TestWrongKernelIsPassedOver(t *testing.T) {
	wrong, right := *portable, *portable
	wrong.run = func(code []uint16, slots [][]byte, strides []int, width int) {
		runPortable(code, slots, strides, width-1)
	}
	if firstSound([]*Kernel{&wrong, &right}) != &right || firstSound([]*Kernel{&wrong}) != portable {
		t.Error("a kernel that drops its last byte was chosen")
	}
}

func TestFailedAssemblyIsPassedOver(t *testing.T) {
	steps := []Step{{{Ref{Out, 0}, Sum{{Ref{0, 0}, 5}, {Ref{0, 1}, 9}}}}}
	in := bytes.Repeat([]byte{1, 2, 3, 4, 5, 6, 7, 8, 9, 10}, 20)
	withFactor := func(factor byte) func([]loop) (*executable, error) {
		return func([]loop) (*executable, error) {
			return portable.Compile([]Step{{{Ref{Out, 0}, Sum{{Ref{0, 0}, 5}, {Ref{0, 1}, factor}}}}}).interpreted, nil
		}
	}
	for name, assemble := range map[string]func([]loop) (*executable, error){
		"right":   withFactor(9),
		"wrong":   withFactor(8),
		"refused": func([]loop) (*executable, error) { return nil, os.ErrPermission },
	} {
		k := *portable
		k.assemble = assemble
		program, got := k.Compile(steps), make([]byte, 100)
		if program.Run(100, [][]byte{in}, got); !bytes.Equal(got, evaluate(steps, 100, in)) {
			t.Errorf("%s code: wrong bytes", name)
		}
		if program.Assembled() != (name == "right") {
			t.Errorf("%s code: in use is %v", name, program.Assembled())
		}
		if name == "refused" && k.selfTest() == nil {
			t.Error("a kernel that cannot assemble passed its test")
		}
	}
}

func TestSelfTestReachesEveryClass(t *testing.T) {
	for _, c := range []costs{lookupCosts, affineCosts} {
		for outputs := 1; outputs <= maxOutputs; outputs++ {
			step, _ := everyClass(outputs)
			products := c.arrange(split([]Step{step})[0]).products
			for class, pattern := range classes[outputs] {
				if !slices.ContainsFunc(products, func(p product) bool { return p.class == class && len(p.sources) > 1 }) {
					t.Errorf("with costs %v, no product of several sources is in class %s", c, pattern)
				}
			}
		}
	}
}

func TestEveryProduct(t *testing.T) {
	in, out := make([]byte, 256), make([]byte, 256)
	for x := range in {
		in[x] = byte(x)
	}
	for _, k := range Supported() {
		for _, factor := range in {
			sum := Sum{}.Plus(factor, Of(Ref{0, 0}))
			k.Compile([]Step{{{Ref{Out, 0}, sum}}}).Run(len(in), [][]byte{in}, out)
			for x, got := range out {
				if want := gf.Bytes().Mul(factor, byte(x)); got != want {
					t.Fatalf("%v: %d·%d = %d, want %d", k, factor, x, got, want)
				}
			}
		}
	}
}

const randomInputs = 80

// randomSteps returns steps over buffer 0 that use earlier results, have more
// inputs and outputs than one pass takes, and whose factors invite sharing.
func randomSteps(random *rand.Rand) (steps []Step, outputs int) {
	palette := []byte{0, 0, 1, 1, 214, 215, 2, 3, byte(random.Uint32())}
	var known []Ref
	for i := range 1 + random.IntN(randomInputs) {
		known = append(known, Ref{0, i})
	}
	for range 1 + random.IntN(6) {
		inputs := random.Perm(len(known))[:1+random.IntN(len(known))]
		step := make(Step, 1+random.IntN(5))
		for o := range step {
			step[o].To = Ref{Temp, len(known) + o}
			if random.IntN(2) == 0 {
				step[o].To = Ref{Out, outputs}
				outputs++
			}
			for _, i := range inputs {
				step[o].Sum = step[o].Sum.Plus(palette[random.IntN(len(palette))], Of(known[i]))
			}
		}
		for _, a := range step {
			known = append(known, a.To)
		}
		steps = append(steps, step)
	}
	return steps, outputs
}

// evaluate is the definition of what steps compute.
func evaluate(steps []Step, width int, in []byte) (out []byte) {
	f, values := gf.Bytes(), map[Ref][]byte{}
	for i := range len(in) / width {
		values[Ref{0, i}] = in[i*width:][:width]
	}
	for _, a := range slices.Concat(steps...) {
		sum := make([]byte, width)
		for _, term := range a.Sum {
			for i, x := range values[term.Ref] {
				sum[i] ^= f.Mul(term.Factor, x)
			}
		}
		values[a.To] = sum
		if a.To.Buffer == Out {
			out = append(out, sum...)
		}
	}
	return out
}

func TestRandomPrograms(t *testing.T) {
	const tile, margin = 512, 64
	kernels := Supported()
	for width := 1; width <= 2*tile+tempGap+cacheLine; width++ {
		random := rand.New(rand.NewPCG(uint64(width), 0))
		steps, outputs := randomSteps(random)
		in := make([]byte, randomInputs*width+margin)[random.IntN(margin):][:randomInputs*width]
		for i := range in {
			in[i] = byte(random.Uint32())
		}
		start := 1 + random.IntN(margin)
		blank := bytes.Repeat([]byte{0xa5}, start+outputs*width+margin)
		want := slices.Clone(blank)
		copy(want[start:], evaluate(steps, width, in))
		for _, k := range kernels {
			got, program := slices.Clone(blank), k.Compile(steps)
			program.interpreted.tileBytes, program.wide().tileBytes = tile, tile
			if program.Assembled() != (k.assemble != nil) {
				t.Fatalf("%v did not assemble the program of width %d", k, width)
			}
			program.Run(width, [][]byte{in}, got[start:][:outputs*width])
			if !bytes.Equal(got, want) {
				t.Fatalf("%v is wrong at width %d", k, width)
			}
		}
	}
}

// A group of C₁ at one position: five inputs, with λ = 2.
func TestCubeRootsShareMultiplications(t *testing.T) {
	f, step := gf.Bytes(), make(Step, 3)
	for i, root := range []byte{1, 214, 215, 214, 215} {
		for j := i / 3; j < 3; j++ {
			step[j].Sum = step[j].Sum.Plus(f.Pow(f.Mul(2, root), j), Of(Ref{0, i}))
		}
	}
	multiplied := 0
	for _, p := range lookupCosts.arrange(split([]Step{step})[0]).products {
		if p.factors&^circuit.Plain != 0 {
			multiplied++
		}
	}
	if multiplied != 2 {
		t.Errorf("%d sums are multiplied, want 2", multiplied)
	}
}

func TestTemporariesAreReused(t *testing.T) {
	steps := []Step{{{Ref{Temp, 0}, Of(Ref{0, 0})}}}
	for i := range 100 {
		steps = append(steps, Step{{Ref{Temp, i + 1}, Of(Ref{Temp, i})}})
	}
	if got := portable.Compile(steps).interpreted.extents[tempSlot]; got != 2 {
		t.Errorf("a chain keeps %d temporaries, want 2", got)
	}
}

func TestShortBufferPanics(t *testing.T) {
	defer func() {
		if recover() == nil {
			t.Error("Run went past the end of its input")
		}
	}()
	Best().Compile([]Step{{{Ref{Out, 0}, Of(Ref{0, 1})}}}).Run(64, [][]byte{make([]byte, 128)[:127]}, make([]byte, 64))
}
