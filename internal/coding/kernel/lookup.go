//go:build (amd64 || arm64) && !purego

package kernel

import (
	"sync"

	"github.com/codedvolume/codedvolume/internal/coding/gf"
)

// assembly is the form of every generated kernel. See Kernel.run.
type assembly func(code *uint16, slots *[]byte, strides *int, tables *byte, width int)

func newKernel(name string, c costs, minWidth int, tables []byte, run assembly) *Kernel {
	return &Kernel{name: name, costs: c, minWidth: minWidth, run: func(code []uint16, slots [][]byte, strides []int, width int) {
		run(&code[0], &slots[0], &strides[0], &tables[0], width)
	}}
}

var lookupTables = sync.OnceValue(gf.Bytes().HalfByteProducts)
