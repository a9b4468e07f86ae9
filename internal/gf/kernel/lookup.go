//go:build (amd64 || arm64) && !purego

package kernel

import (
	"sync"

	"github.com/codedvolume/codedvolume/internal/gf"
)

// assembly is the form of every generated kernel. See Kernel.run.
type assembly func(code *uint16, slots *[]byte, strides *int, tables *byte, width int)

func newKernel(name string, c costs, minWidth int, tables []byte, run assembly) *Kernel {
	return &Kernel{name, c, minWidth, func(code []uint16, slots [][]byte, strides []int, width int) {
		run(&code[0], &slots[0], &strides[0], &tables[0], width)
	}}
}

// lookupTables has 32 bytes for each factor: its products with the 16 values of
// a byte's low half, then with those of its high half.
var lookupTables = sync.OnceValue(func() []byte {
	tables := make([]byte, 0, 256*32)
	for factor := range 256 {
		for _, shift := range []int{0, 4} {
			for half := range byte(16) {
				tables = append(tables, gf.Bytes().Mul(byte(factor), half<<shift))
			}
		}
	}
	return tables
})
