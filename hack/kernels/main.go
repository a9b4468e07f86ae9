// Command kernels generates the assembly in internal/coding/kernel. Run it from
// this directory, with "go run .".
//
// Every kernel interprets the code that kernel.Program describes:
//
//	for each pass:
//		turn its references into addresses, on the stack
//		for each block of bytes:
//			clear one accumulator for each output
//			for each class, for each of its products:
//				add up the sources; add multiples of that to the accumulators
//			store the accumulators
package main

import (
	"log"
	"os"
	"path/filepath"
)

// These follow internal/coding/kernel, whose tests fail if they differ.
const (
	maxOutputs   = 3
	maxAddresses = maxOutputs + 32*5 // maxInputs, each loaded in up to five parts
	productBytes = 2 * (1 + maxOutputs)
	countsOffset = 4
)

// unroll is the number of vectors in a wide block.
const unroll = 4

var classes = [maxOutputs + 1][]string{
	1: {"1", "m"},
	2: {"11", "10", "01", "m0", "0m", "1m", "mm"},
	3: {"111", "100", "010", "001", "0m0", "00m", "0mm", "1mm", "mmm"},
}

func main() {
	assembly, stubs, err := generateAMD64()
	if err != nil {
		log.Fatal(err)
	}
	for name, text := range map[string][]byte{
		"run_amd64.s":  assembly,
		"run_amd64.go": stubs,
		"run_arm64.s":  generateARM64(),
	} {
		if err := os.WriteFile(filepath.Join("../../internal/coding/kernel", name), text, 0o644); err != nil {
			log.Fatal(err)
		}
	}
}
