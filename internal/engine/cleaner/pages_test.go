package cleaner

import (
	"testing"

	"github.com/codedvolume/codedvolume/internal/engine/index"
)

func TestWhatTheBlockMapCallsFor(t *testing.T) {
	for name, c := range map[string]struct {
		usage     index.Usage
		fewest    int
		formatOne bool
		want      chore
		hold      bool
	}{
		"changes within the limit stay":          {usage: index.Usage{Changes: 1000}, want: rest},
		"more are merged":                        {usage: index.Usage{Changes: 1001}, want: mergeChanges},
		"but never in format 1":                  {usage: index.Usage{Changes: 9000}, formatOne: true, want: rest},
		"a checkpoint that is due comes first":   {usage: index.Usage{Changes: 1001, ReplayBytes: 1 << 30}, want: takeCheckpoint},
		"writes wait once they outrun merges":    {usage: index.Usage{Changes: 1251, ReplayBytes: 1 << 30}, want: mergeChanges, hold: true},
		"not for a map that was large already":   {usage: index.Usage{Changes: 9100, CheckpointBare: true}, fewest: 9000, want: mergeChanges},
		"unless it grows":                        {usage: index.Usage{Changes: 9251}, fewest: 9000, want: mergeChanges, hold: true},
		"much hidden garbage is brought to view": {usage: index.Usage{UnsettledBytes: 17 << 30}, want: settleChanges},
		"a little is not":                        {usage: index.Usage{UnsettledBytes: 15 << 30}, want: rest},
		"a rebuilt page is stored":               {usage: index.Usage{Mended: true}, want: storeMended},
	} {
		c.usage.LiveBytes, c.usage.ChangeLimit = 1<<40, 1000
		s := situationOf(&c.usage, 256<<20)
		s.Paged, s.fewestChanges = !c.formatOne, c.fewest
		if d := decide(s); d.chore != c.want || d.hold != c.hold {
			t.Errorf("%s: got %+v", name, d)
		}
	}
}
