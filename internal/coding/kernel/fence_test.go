//go:build linux

package kernel

import (
	"bytes"
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

// fenced returns a page between two that fault when touched.
func fenced(t *testing.T) []byte {
	t.Helper()
	size := os.Getpagesize()
	pages, err := unix.Mmap(-1, 0, 3*size, unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := unix.Munmap(pages); err != nil {
			t.Error(err)
		}
	})
	if err := unix.Mprotect(pages[size:2*size], unix.PROT_READ|unix.PROT_WRITE); err != nil {
		t.Fatal(err)
	}
	return pages[size : 2*size]
}

func TestKernelsStayInsideTheirBuffers(t *testing.T) {
	inPage, outPage := fenced(t), fenced(t)
	for i := range inPage {
		inPage[i] = byte(i * 7)
	}
	a, b := Ref{0, 0}, Ref{0, 1}
	step := Step{{Ref{Out, 0}, Sum{{a, 5}, {b, 5}}}, {Ref{Out, 1}, Sum{{a, 1}, {b, 1}}}, {Ref{Out, 2}, Sum{{a, 9}, {b, 9}}}}
	for _, k := range Supported() {
		for outputs := 1; outputs <= maxOutputs; outputs++ {
			steps := []Step{step[:outputs]}
			program := k.Compile(steps)
			for width := 1; width < 600; width++ {
				for end := range 2 {
					in := inPage[end*(len(inPage)-2*width):][:2*width]
					out := outPage[end*(len(outPage)-outputs*width):][:outputs*width]
					if program.Run(width, [][]byte{in}, out); !bytes.Equal(out, evaluate(steps, width, in)) {
						t.Fatalf("%v is wrong for %d outputs at width %d", k, outputs, width)
					}
				}
			}
		}
	}
}
