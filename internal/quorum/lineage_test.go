package quorum_test

import (
	"testing"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/quorum"
)

var (
	device   = format.Lineage{First: format.Grant{Epoch: 5, Token: 1<<40 | 1}}
	stranger = uint64(2<<40 | 1)
)

func TestAReservationThatTheDeviceHasWonStopsNoResume(t *testing.T) {
	own := func(epoch uint64) format.Grant { return format.Grant{Epoch: epoch, Token: device.Token(epoch)} }
	other := func(epoch uint64) format.Grant { return format.Grant{Epoch: epoch, Token: stranger} }
	for name, tt := range map[string]struct {
		reserved, granted format.Grant
		may               bool
	}{
		"the first engine has fenced the shard": {other(5), device.First, true},
		"the first engine has missed it":        {other(5), other(4), true},
		"a later engine has fenced it":          {other(7), own(7), true},
		"the stranger is about to fence":        {other(8), own(7), false},
		"the stranger has fenced":               {own(9), other(8), false},
		"nobody knows who has won":              {other(8), format.Grant{Epoch: 8}, false},
	} {
		if got := device.MayReserve(&format.State{Reserved: tt.reserved, Granted: tt.granted}); got != tt.may {
			t.Errorf("%s: MayReserve is %v", name, got)
		}
	}
}

func TestRepairsKeepTheSignOfAFailover(t *testing.T) {
	for _, last := range []format.Grant{device.First, {Epoch: 6, Token: stranger}} {
		reports := make([]*quorum.Report, volume.Shards())
		for shard := range reports {
			reports[shard] = &quorum.Report{State: format.State{Reserved: last, Granted: last}}
		}
		// Each shard is replaced, under an epoch that only the manager has seen.
		for shard := range reports {
			reports[shard] = nil
			seen, observed := quorum.Merge(volume, reports), uint64(10+shard/2)
			state := format.State{Reserved: seen.Reserved, Granted: seen.Granted}
			state.RefuseBelow(observed)
			reports[shard] = &quorum.Report{State: state}
			if may := device.MayReserve(&state); may != (last == device.First) {
				t.Errorf("after %v and repair %d, MayReserve is %v", last, shard, may)
			}
			holder := format.Grant{Epoch: observed, Token: 3<<40 | 1}
			if !state.Reserved.Admits(holder) || !state.Granted.Admits(holder) || state.Granted.Admits(last) {
				t.Errorf("repair %d leaves %v reserved and %v granted", shard, state.Reserved, state.Granted)
			}
		}
	}
}
