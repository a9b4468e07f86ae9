//go:build !purego

package kernel

import (
	"golang.org/x/sys/cpu"

	"github.com/codedvolume/codedvolume/internal/coding/gf"
)

func accelerated() []*Kernel {
	if !cpu.X86.HasAVX2 {
		return nil
	}
	var kernels []*Kernel
	if cpu.X86.HasAVX512F && cpu.X86.HasAVX512BW && cpu.X86.HasBMI2 {
		if cpu.X86.HasAVX512GFNI {
			kernels = append(kernels, newKernel("GFNI", affineCosts, 1, affineTables(), runGFNI))
		}
		kernels = append(kernels, newKernel("AVX-512", lookupCosts, 1, lookupTables(), runAVX512))
	}
	avx2 := newKernel("AVX2", lookupCosts, 32, lookupTables(), runAVX2)
	return append(append(kernels, assembling(avx2)...), avx2)
}

// affineTables has, for each factor, the 8×8 bit matrix that multiplies by it.
// GF2P8AFFINEQB takes bit i of its result from byte 7−i of the matrix.
func affineTables() []byte {
	tables := make([]byte, 256*8)
	for factor := range 256 {
		for from := range 8 {
			image := gf.Bytes().Mul(byte(factor), 1<<from)
			for to := range 8 {
				tables[factor*8+7-to] |= (image >> to & 1) << from
			}
		}
	}
	return tables
}
