package policy

import (
	"strings"
	"testing"
	"time"
)

func TestAwaitShards(t *testing.T) {
	for _, tt := range []struct {
		nodes, volume string
		silentFor     time.Duration
		layout        string
		provisioned   bool
	}{
		{"abcde", "abcd", 0, "abcd", true},
		{"abcde", "a-bcd", 0, "abcd", false},
		{"Abcde", "abcd", createPatience, "abcd", false},
		{"Abcde", "abcd", createPatience + 1, "e[a]bcd", false},
		{"Abcd", "abcd", time.Hour, "abcd", false},
	} {
		s := newScene(t, tt.nodes, tt.silentFor, tt.volume)
		s.volumes[0].Provisioned = false
		if got := s.cluster(nil).AwaitShards(s.volumes[0], noon); layout(got) != tt.layout || got.Provisioned != tt.provisioned {
			t.Errorf("%+v: got %s, provisioned %t", tt, layout(got), got.Provisioned)
		}
	}
}

// A restored etcd can call a used volume new while its nodes are silent, so that it is made again elsewhere.
func TestANewVolumeRetiresOnlyCopiesThatAreSeenToBeUnused(t *testing.T) {
	s := newScene(t, "abcdxyZ", 0, "abcd")
	s.volumes[0].Provisioned = false
	s.former(0, "x", disk{})
	s.former(1, "y", disk{epoch: 1})
	s.former(2, "z", disk{})
	c := s.cluster(nil)
	if retired := c.Review(c.AwaitShards(s.volumes[0], noon), noon).Retired; join(retired, "") != "x" {
		t.Errorf("the copies on %v are retired, want only that on x", retired)
	}
}

func TestSpaceIsPromisedOnce(t *testing.T) {
	c, v := newScene(t, "abcd", 0, "").cluster(nil), &Volume{K: 2, R: 2}
	if shards, err := c.Place(v, 3<<40); err != nil || len(shards) != 4 {
		t.Fatalf("the first volume got %v: %v", shards, err)
	}
	if shards, err := c.Place(v, 3<<40); err == nil {
		t.Errorf("the second volume got %v", shards)
	}
}

func TestSpaceThatSnapshotsTakeIsNotPromisedAgain(t *testing.T) {
	s := newScene(t, "abcd", 0, "bacd")
	s.volumes[0].HasSnapshots, s.held("a").StoredBytes = true, 2<<40
	c := s.cluster(nil)
	if err := c.Grow(s.volumes[0], 2<<30); err == nil || !strings.HasPrefix(err.Error(), "node a has no room") {
		t.Errorf("growing: %v", err)
	}
	if got := c.PromisedBytes("b"); got != 1<<29 {
		t.Errorf("after the refusal, another node has promised %d bytes", got)
	}
}

func TestDomainThatStopsWrites(t *testing.T) {
	for label, want := range map[string]string{"": "", "zone": "zone=x"} {
		s := newScene(t, "abcd", 0, "abcd")
		s.volumes[0].FailureDomain = label
		for nodes, zone := range map[string]string{"ab": "x", "c": "y", "d": "z"} {
			s.edit(nodes, func(n *Node) { n.Labels = map[string]string{"zone": zone} })
		}
		if got, _ := s.cluster(nil).DomainThatStopsWrites(s.volumes[0]); got != want {
			t.Errorf("by %q: got %q, want %q", label, got, want)
		}
	}
}

func TestDefaultMinWriteShards(t *testing.T) {
	for _, tt := range []struct {
		k, r int
		// zones has a word for each zone, with a letter for each of its nodes.
		zones, label string
		want         int
	}{
		{4, 2, "ab cd ef", "zone", 4},
		{4, 2, "ab cd ef", "", 5},
		{4, 2, "a b c d e f", "zone", 5},
		{4, 2, "ag b c d e f", "zone", 4},
		{6, 3, "abc def ghi", "zone", 6},
		{6, 3, "ab cd ef gh i", "zone", 7},
		{2, 2, "ab cd", "zone", 3},
		{2, 1, "ab cd ef", "zone", 2},
		{1, 1, "a b", "zone", 2},
	} {
		s := newScene(t, strings.ReplaceAll(tt.zones, " ", ""), 0, "")
		for zone := range strings.FieldsSeq(tt.zones) {
			s.edit(zone, func(n *Node) { n.Labels = map[string]string{"zone": zone} })
		}
		if got := s.cluster(nil).DefaultMinWriteShards(&Volume{K: tt.k, R: tt.r, FailureDomain: tt.label}); got != tt.want {
			t.Errorf("%+v: got %d", tt, got)
		}
	}
}
