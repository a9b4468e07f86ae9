//go:build linux && amd64 && !purego

// Package native assembles circuits into AVX2 machine code while the program
// runs. Code for every plan of every shape cannot be generated in advance: one
// code has thousands of patterns of loss.
package native

import (
	"bytes"
	"fmt"
	"runtime"
	"slices"
	"sync"

	"github.com/codedvolume/codedvolume/internal/coding/circuit"
	"github.com/codedvolume/codedvolume/internal/coding/gf"
)

const (
	// Block is how many bytes a routine takes at a time, and so the least width.
	Block = 64
	// MaxStreams bounds the streams of a circuit.
	MaxStreams = 64
	// maxSpillBytes and MaxStreams size the frame in call_amd64.s.
	maxSpillBytes = 64 * Block
)

// The layout of constants.
const (
	tableBytes      = 32
	lowHalvesOffset = 256 * tableBytes
	overflowOffset  = lowHalvesOffset + vectorBytes
)

// constants has the look-up tables, a mask for the low half of each byte, and
// what doubling a byte's top bit gives.
var constants = sync.OnceValue(func() []byte {
	f := gf.Bytes()
	return slices.Concat(f.HalfByteProducts(),
		bytes.Repeat([]byte{0x0f}, vectorBytes), bytes.Repeat([]byte{f.Mul(2, 0x80)}, vectorBytes))
})

// Text holds a routine for each of some circuits. Its memory is never both
// writable and executable, and is freed with it.
type Text struct {
	memory  []byte
	entries []uint32
}

// Assemble fails where the system forbids new executable memory.
func Assemble(circuits []*circuit.Circuit) (*Text, error) {
	var a assembler
	t := new(Text)
	for _, c := range circuits {
		t.entries = append(t.entries, uint32(len(a.code)))
		if spillBytes := a.routine(c); spillBytes > maxSpillBytes {
			return nil, fmt.Errorf("a circuit spills %d bytes, and there is room for %d", spillBytes, maxSpillBytes)
		}
	}
	var err error
	if t.memory, err = mapExecutable(a.code); err != nil {
		return nil, fmt.Errorf("map %d bytes of machine code: %w", len(a.code), err)
	}
	runtime.AddCleanup(t, unmap, t.memory)
	return t, nil
}

// Run makes a list of calls, on width bytes of each stream. A call is the
// number of its streams, the number of its circuit, and a slot and an index for
// each stream, which starts at slots[slot][index*strides[slot]]. A 0 ends the list.
//
// Nothing is checked. The last block moves back to end at width, so a circuit
// may not store to a stream that it loads.
func (t *Text) Run(calls []uint16, slots [][]byte, strides []int, width int) {
	call(&calls[0], &slots[0], &strides[0], &constants()[0], width, &t.memory[0], &t.entries[0])
	runtime.KeepAlive(t)
}

//go:noescape
func call(calls *uint16, slots *[]byte, strides *int, constants *byte, width int, text *byte, entries *uint32)
