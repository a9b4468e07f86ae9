package cleaner

import (
	"testing"

	"github.com/codedvolume/codedvolume/internal/format"
)

func TestWritesAreNotHeldWhileAPageIsRebuilt(t *testing.T) {
	m := paged(t, 1)
	m.ruin(1, isPages)
	for i := range uint64(8) {
		m.apply(format.Op{Start: 2 * i, Count: 1})
	}
	if d := decide(m.cleaner.observe()); !d.hold {
		t.Fatalf("decided %+v", d)
	}
	m.headersHeld = 0
	if m.cleaner.doChore(t.Context()); m.index.Stats().Mended == 0 || m.headersHeld > 0 {
		t.Errorf("writes were held during %d calls for headers: %+v", m.headersHeld, m.index.Stats())
	}
	m.check()
}
