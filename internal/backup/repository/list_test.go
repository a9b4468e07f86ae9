package repository

import (
	"testing"
	"time"
)

func TestAListingReadsAgainOnlyAManifestThatHasChanged(t *testing.T) {
	for name, tt := range map[string]struct {
		change            func(*stored)
		reads, unreadable int
	}{
		"untouched":   {func(*stored) {}, 0, 0},
		"cut in half": {func(o *stored) { o.content = o.content[:len(o.content)/2] }, 1, 1},
		"overwritten": {func(o *stored) { *o = stored{make([]byte, len(o.content)), o.modified.Add(time.Second)} }, 1, 1},
		"put back":    {func(o *stored) { o.modified = o.modified.Add(time.Second) }, 1, 0},
	} {
		b, r := newRepository()
		v := newModel(1)
		v.write(0, 1)
		v.snapshot().backup(t, r)
		earlier, manifest := mustList(t, r), b.names(backupsFolder)[0]
		o := b.objects[manifest]
		tt.change(&o)
		b.objects[manifest] = o
		reads := 0
		c, err := b.through(func(verb, _ string) error {
			if verb == "get" {
				reads++
			}
			return nil
		}).List(t.Context(), earlier)
		if err != nil || reads != tt.reads || len(c.Unreadable) != tt.unreadable || len(c.Backups) != 1-tt.unreadable {
			t.Errorf("%s: %d reads gave %+v: %v", name, reads, c, err)
		}
	}
}
