package reserve

import "testing"

func TestBytes(t *testing.T) {
	const mib, gib = 1 << 20, 1 << 30
	for capacity, want := range map[int64]int64{0: 0, 96 * mib: 48 * mib, 160 * mib: 64 * mib, 16 * gib: gib, 1024 * gib: 2 * gib} {
		if got := Bytes(capacity); got != want {
			t.Errorf("a disk of %d bytes keeps %d, want %d", capacity, got, want)
		}
	}
}
