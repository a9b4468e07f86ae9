//go:build !purego

package kernel

import "golang.org/x/sys/cpu"

func accelerated() []*Kernel {
	if !cpu.ARM64.HasASIMD {
		return nil
	}
	return []*Kernel{newKernel("NEON", lookupCosts, 16, lookupTables(), runNEON)}
}

//go:noescape
func runNEON(code *uint16, slots *[]byte, strides *int, tables *byte, width int)
