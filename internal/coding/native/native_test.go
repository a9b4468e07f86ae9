//go:build linux && amd64 && !purego

package native

import (
	"bytes"
	"io"
	"os"
	"runtime"
	"runtime/pprof"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/cpu"

	"github.com/codedvolume/codedvolume/internal/coding/circuit"
	"github.com/codedvolume/codedvolume/internal/coding/gf"
)

// holding returns a circuit that computes n multiples of stream 1, and only then sums them into stream 0.
func holding(n int) (c *circuit.Circuit, factor byte) {
	c = new(circuit.Circuit)
	in, columns := c.Load(1), []circuit.Column{}
	for i := range n {
		factor ^= byte(7*i + 9)
		v := c.Sums(1, []circuit.Column{{Value: in, Factors: circuit.Factors(byte(7*i + 9))}})[0]
		columns = append(columns, circuit.Column{Value: v, Factors: 1})
	}
	sum := columns[0]
	for _, column := range columns[1:] {
		sum.Value = c.Sums(1, []circuit.Column{sum, column})[0]
	}
	c.Store(0, sum.Value)
	return c, factor
}

func check(t *testing.T, n, width, runs int) {
	t.Helper()
	if !cpu.X86.HasAVX2 {
		t.Error("this processor cannot run the code: it lacks AVX2")
		return
	}
	c, factor := holding(n)
	text, err := Assemble([]*circuit.Circuit{c})
	if err != nil {
		t.Error(err)
		return
	}
	in, got, want := make([]byte, width), make([]byte, width), make([]byte, width)
	for i := range in {
		in[i], want[i] = byte(i), gf.Bytes().Mul(factor, byte(i))
	}
	for range runs {
		clear(got)
		if text.Run([]uint16{2, 0, 0, 0, 1, 0, 0}, [][]byte{got, in}, []int{0, 0}, width); !bytes.Equal(got, want) {
			t.Errorf("wrong bytes with %d values held", n)
			return
		}
	}
}

func TestValuesOutnumberRegisters(t *testing.T) {
	for n := 1; n <= maxSpillBytes/Block+pairs-2; n++ {
		check(t, n, 300, 1)
	}
}

func TestTooManySpillsAreRefused(t *testing.T) {
	c, _ := holding(maxSpillBytes/Block + 2*pairs)
	if _, err := Assemble([]*circuit.Circuit{c}); err == nil || !strings.Contains(err.Error(), "spills") {
		t.Errorf("got %v, want an error about spills", err)
	}
}

// The profiler and the collector interrupt a thread with signals, at addresses that the runtime has never seen.
func TestCodeSurvivesSignals(t *testing.T) {
	if err := pprof.StartCPUProfile(io.Discard); err != nil {
		t.Fatal(err)
	}
	defer pprof.StopCPUProfile()
	var running sync.WaitGroup
	for range 4 {
		running.Go(func() { check(t, 40, 1<<20, 100) })
	}
	for range 30 {
		runtime.GC()
		runtime.Stack(make([]byte, 1<<16), true)
	}
	running.Wait()
}

func TestMemoryIsNeverWritableAndIsFreed(t *testing.T) {
	mapped := func(permissions string) (count int) {
		maps, err := os.ReadFile("/proc/self/maps")
		if err != nil {
			t.Fatal(err)
		}
		for line := range strings.Lines(string(maps)) {
			if fields := strings.Fields(line); len(fields) == 5 && fields[1] == permissions { // with no name
				count++
			}
		}
		return count
	}
	c, _ := holding(1)
	text, err := Assemble([]*circuit.Circuit{c})
	if err != nil {
		t.Fatal(err)
	}
	if mapped("r-xp") == 0 || mapped("rwxp") != 0 {
		t.Errorf("%d mappings are executable, and %d writable too", mapped("r-xp"), mapped("rwxp"))
	}
	runtime.KeepAlive(text)
	for deadline := time.Now().Add(time.Minute); mapped("r-xp") != 0; runtime.GC() {
		if time.Now().After(deadline) {
			t.Fatal("unreachable code is still mapped")
		}
	}
}
