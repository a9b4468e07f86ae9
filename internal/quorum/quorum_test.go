package quorum_test

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/quorum"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

var volume = format.Volume{Code: msrcode.Params{K: 3, R: 2}, MinWriteShards: 4}

func offset(records int) uint32 { return format.FirstRecordOffset + uint32(records) }

// view builds the reports of a 3+2 volume whose last write set had all five shards. Each word is a shard,
// "-" if it is out of reach, and otherwise the records of the open segment that it has, then traits:
//
//	aN  its last header shows N records acknowledged   bN  it has learnt that at most N were
//	d   it has lost part of the segment                l   it lacks a sealed segment
//	o   its root is one older                          s   a newer disk has replaced it
//	u   it is not fenced                               w   an engine is writing to it
//	c   an engine has only just connected
func view(shards string) quorum.View {
	words := strings.Fields(shards)
	claims := make([]format.Member, len(words))
	reports := make([]*quorum.Report, len(words))
	for shard, word := range words {
		if word == "-" {
			continue
		}
		r := &quorum.Report{State: format.State{Shard: shard, Claims: claims, Witness: true, Granted: format.Grant{Epoch: 2}, Root: format.Root{
			Version: format.RootVersion{Epoch: 1, Sequence: 5}, WriteSet: 0b11111, Open: format.SegmentID{Epoch: 1, Number: 5}, Members: make([]format.Member, 5),
		}}}
		for _, trait := range strings.Split(word, ",") {
			n, _ := strconv.Atoi(strings.TrimLeft(trait, "ab"))
			switch trait[0] {
			case 'a':
				r.Open.Acked = offset(n)
			case 'b':
				r.State.AckBound, r.State.Witness = offset(n), false
			case 'd':
				r.State.Witness = false
			case 'l':
				r.Lacking = true
			case 'o':
				r.State.Root.Version.Sequence--
			case 's':
				claims[shard].Generation++
			case 'u':
				r.State.Granted.Epoch = 1
			case 'w':
				r.Attached, r.InStep = true, true
			case 'c':
				r.Attached = true
			default:
				r.Open.Synced = offset(n)
			}
		}
		reports[shard] = r
	}
	return quorum.Merge(volume, reports)
}

func TestWhereTheLogEnds(t *testing.T) {
	const wait = -1
	for _, c := range []struct {
		why, shards string
		want        int
	}{
		{"all agree", "7 7 7 7 7", 7},
		{"what k decode is kept", "9 9 9 7 7", 9},
		{"a member never had the rest", "9 9 7 7 7", 7},
		{"one member's word is enough", "9 9 7 - -", 7},
		{"one restored disk does not cut what decodes", "9 9 9 2 -", 9},
		{"a header gives a restored disk away", "9,a8 9,a8 2 - -", wait},
		{"an old root gives a restored disk away", "9 9 0,o - -", wait},
		{"damage is not absence", "9 9 7,d - -", wait},
		{"an empty replacement is not absence", "9 9 0,b9 - -", wait},
		{"replacements pass on what members said", "9 9 7,b7 7,b7 7,b7", 7},
		{"a member that is not fenced may still append", "9 9 7,u - -", wait},
		{"nobody can testify", "7,d 7,d 7,d - -", wait},
		{"a root that a member lacks was never used", "0,d 3,o 3,o - -", 0},
		{"unless that member had been replaced", "0,d 3,o,s 0,d 0,d -", wait},
	} {
		end, err := view(c.shards).Tail().End()
		if (err != nil) != (c.want == wait) || err == nil && end != offset(c.want) {
			t.Errorf("%s: %q ends at %d, %v, want %d", c.why, c.shards, int(end)-format.FirstRecordOffset, err, c.want)
		}
	}
}

func TestWhichShardsAreWhole(t *testing.T) {
	for _, c := range []struct{ why, shards, want string }{
		{"all agree", "7 7 7 7 -", "[true true true true false]"},
		{"a torn tail is nobody's lack", "9 9 7 7 7", "[true true true true true]"},
		{"one lacks what decodes", "9 9 9 7 9,l", "[true true true false false]"},
		{"reports of a live engine differ in time", "9,w 9,w 9,w 7,w 3,o,w", "[true true true true true]"},
		{"one was left out", "7,w 7,w 7,w 7,w 3,o", "[true true true true false]"},
		{"one is yet to store the root that takes it back", "7,w 7,w 7,w 7,w 3,o,c", "[true true true true false]"},
		{"so is one that kept its stream while it was left out", "7,w 7,w 7,w 7,w 3,o,o,w", "[true true true true false]"},
		{"one was restored under an engine", "7,w 7,w 7,w 7,w 3,c", "[true true true true false]"},
		{"replaced, damaged, rebuilt", "7,s 7,d 7,b7 7 7", "[false false true true true]"},
	} {
		if got := fmt.Sprint(view(c.shards).Whole()); got != c.want {
			t.Errorf("%s: %q gives %s, want %s", c.why, c.shards, got, c.want)
		}
	}
}

func TestAReplacedDiskHasNoVote(t *testing.T) {
	if !view("7 7 7 - -").Quorate() || view("7 7 7,s - -").Quorate() || view("- - - - -").Quorate() {
		t.Error("the wrong sets are quorate")
	}
}

func TestSnapshotsAreCertainOnceNoRecoveryCanMissThem(t *testing.T) {
	for shards, want := range map[string]bool{
		"1 1 1 1 1": true, "1 1 1 - -": true, "1 1 1 1,o 1,o": true,
		"1 1 - - -": false, "1 1 1,o 1,o 1,o": false, "1 1 1,d 1,d -": false, "1 1 1,s 1,o 1,o": false,
	} {
		v := view(shards)
		for shard, r := range v.Reports {
			if v.HasRoot(shard) {
				r.State.Root.Snapshots = []format.Snapshot{{ID: format.SnapshotID{1}}}
			}
		}
		if snapshots, certain := v.Snapshots(); certain != want || certain && len(snapshots) != 1 {
			t.Errorf("%q: %d snapshots, certain=%t", shards, len(snapshots), certain)
		}
	}
}
