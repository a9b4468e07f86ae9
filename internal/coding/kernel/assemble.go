//go:build linux && amd64 && !purego

package kernel

import (
	"github.com/codedvolume/codedvolume/internal/coding/circuit"
	"github.com/codedvolume/codedvolume/internal/coding/native"
)

// assembling returns a kernel that writes AVX2 code for each program, and
// leaves to interpreter what is too narrow for that.
func assembling(interpreter *Kernel) []*Kernel {
	k := *interpreter
	k.name, k.assemble = "AVX2-assembled", assemble
	return []*Kernel{&k}
}

func assemble(loops []loop) (*executable, error) {
	all := make([]traffic, len(loops))
	for i, l := range loops {
		all[i] = l.traffic
	}
	e, refs := place(all)
	var circuits []*circuit.Circuit
	numbers := map[string]int{}
	for i, l := range loops {
		key := string(l.wiring(nil))
		if _, known := numbers[key]; !known {
			numbers[key], circuits = len(circuits), append(circuits, l.circuit())
		}
		e.code = append(append(e.code, uint16(len(refs[i])/2), uint16(numbers[key])), refs[i]...)
	}
	text, err := native.Assemble(circuits)
	if err != nil {
		return nil, err
	}
	e.code, e.run, e.minWidth = append(e.code, 0), text.Run, native.Block
	return e, nil
}
