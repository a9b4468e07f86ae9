// Package buffers recycles large byte slices. Fresh memory costs more than the I/O that fills it: it is
// zeroed, and under a hypervisor each page may fault twice.
package buffers

import (
	"math/bits"
	"sync"
	"unsafe"
)

// Capacities are the powers of two from 4 KiB to 8 MiB. Go places those on a 4 KiB boundary, which
// direct I/O needs.
const (
	leastBits = 12
	mostBits  = 23
)

var pools [mostBits + 1]sync.Pool

// Get returns a slice of a length, with arbitrary content.
func Get(length int) []byte {
	class := max(bits.Len(uint(max(length, 1)-1)), leastBits)
	if class > mostBits {
		return make([]byte, length)
	}
	if first, ok := pools[class].Get().(*byte); ok {
		return unsafe.Slice(first, 1<<class)[:length]
	}
	return make([]byte, length, 1<<class)
}

// Put gives up a slice, to its full capacity. It need not have come from Get.
func Put(b []byte) {
	if class := bits.Len(uint(cap(b))) - 1; class >= leastBits && class <= mostBits && cap(b) == 1<<class {
		pools[class].Put(unsafe.SliceData(b))
	}
}
