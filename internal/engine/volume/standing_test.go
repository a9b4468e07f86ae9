package volume

import (
	"testing"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/quorum"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

func TestWhereAVolumeStands(t *testing.T) {
	info := format.Volume{Code: msrcode.Params{K: 4, R: 2}, MinWriteShards: 5}
	last, next, rival := format.Grant{Epoch: 3, Token: 1}, format.Grant{Epoch: 4, Token: 1}, format.Grant{Epoch: 4, Token: 2}
	open := format.SegmentID{Epoch: 3, Number: 9}
	for name, c := range map[string]struct {
		silent int
		edit   func(shard int, r *quorum.Report)
		want   standing
	}{
		"detached":   {1, func(int, *quorum.Report) {}, standing{detached, 3}},
		"too few":    {2, func(_ int, r *quorum.Report) { r.Attached = true }, standing{unwritable, 0}},
		"one stream": {0, func(shard int, r *quorum.Report) { r.Attached, r.State.Reserved = shard == 2, next }, standing{attached, 3}},
		"killed":     {0, func(_ int, r *quorum.Report) { r.State.Root.Open, r.Departure = open, quorum.HungUp }, standing{died, 3}},
		"paused":     {0, func(_ int, r *quorum.Report) { r.State.Root.Open, r.Departure = open, quorum.FellSilent }, standing{unheard, 3}},
		"reserved":   {0, func(_ int, r *quorum.Report) { r.State.Reserved = next }, standing{reserved, 4}},
		"granted":    {0, func(_ int, r *quorum.Report) { r.State.Reserved, r.State.Granted = next, next }, standing{granted, 4}},
		"reserving":  {0, func(shard int, r *quorum.Report) { r.State.Reserved = []format.Grant{last, next, rival}[shard%3] }, standing{reserved, 4}},
		"split":      {0, func(shard int, r *quorum.Report) { r.State.Reserved = []format.Grant{next, rival}[shard%2] }, standing{detached, 4}},
		"maybe split": {
			1, func(shard int, r *quorum.Report) { r.State.Reserved = []format.Grant{next, rival}[shard%2] }, standing{reserved, 4},
		},
	} {
		reports := make([]*quorum.Report, info.Shards())
		for shard := range len(reports) - c.silent {
			reports[shard] = &quorum.Report{State: format.State{
				Reserved: last, Granted: last, Witness: true, Root: format.Root{Version: format.RootVersion{Epoch: 3}, WriteSet: format.AllShards(6)},
			}}
			c.edit(shard, reports[shard])
		}
		if got := standingOf(quorum.Merge(info, reports)); got != c.want {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
}
