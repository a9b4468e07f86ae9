package policy

import (
	"strings"
	"testing"
)

func TestJudgeDrain(t *testing.T) {
	notReady := func(n *Node) { n.Agent.Ready = false }
	for _, tt := range []struct {
		name, nodes, volumes string
		change               func(*scene)
		// want has a character for each node: # held, 1 in turn, . free. Why is the reason that holds node a.
		want string
		why  Reason
	}{
		{name: "all is well", nodes: "abcde", volumes: "abcd", want: "1111."},
		{name: "a degraded volume holds only its own nodes", nodes: "abcDefghi", volumes: "abcd efgh", want: "###.1111.", why: ShardAway},
		{name: "the node that is behind may go", nodes: "abcd", volumes: "ab~cd", want: "#1##", why: ShardAway},
		{name: "but not two that are", nodes: "abcd", volumes: "a~b~cd", want: "####", why: ShardAway},
		{
			name: "the source of a move stays", nodes: "abcde", volumes: "b+cde", want: "#1###", why: ShardAway,
			change: func(s *scene) { s.former(0, "a", disk{}) },
		},
		{name: "an agent that is not ready has its turn", nodes: "abcd", volumes: "abcd", want: "#.##", why: ShardAway, change: func(s *scene) { s.edit("b", notReady) }},
		{name: "two that still serve do not", nodes: "abcd", volumes: "abcd", want: "####", why: ShardAway, change: func(s *scene) { s.edit("ab", notReady) }},
		{
			name: "a volume in use that needs every shard", nodes: "abcde", volumes: "abcd", want: "####.", why: NeedsAllShards,
			change: func(s *scene) { s.volumes[0].MinWriteShards, s.volumes[0].Attached = 4, true },
		},
		{name: "one that is not in use", nodes: "abcd", volumes: "abcd", want: "1111", change: func(s *scene) { s.volumes[0].MinWriteShards = 4 }},
		{name: "a departing node with shards", nodes: "abcdef", volumes: "abcd", want: "#111..", why: ShardMoving, change: func(s *scene) { s.edit("af", depart) }},
		{name: "with nowhere to put them", nodes: "abcd", volumes: "abcd", want: "#111", why: NoSpareNode, change: func(s *scene) { s.edit("a", depart) }},
		{name: "with a silent agent", nodes: "Abcd", volumes: "abcd", want: "####", why: NoSpareNode, change: func(s *scene) { s.edit("a", depart) }},
		{
			name: "orphans hold a removal, and no other drain", nodes: "ab", want: "#.", why: OrphanKept,
			change: func(s *scene) { s.edit("ab", func(n *Node) { n.Orphans = []string{"9"} }); s.edit("a", depart) },
		},
		{name: "a cordon", nodes: "abcde", volumes: "abcd", want: "1111.", change: func(s *scene) { s.edit("a", cordon) }},
		{
			name: "where a cordon evicts, every holder is held beforehand", nodes: "abcde", volumes: "abcd", want: "####.", why: ShardMoving,
			change: func(s *scene) { s.edit("a", cordon); s.settings.EvictOnCordon = true },
		},
		{
			name: "so are those that are down, and those with orphans", nodes: "aBCDefg", volumes: "bcde", want: "#####..", why: OrphanKept,
			change: func(s *scene) {
				s.edit("a", func(n *Node) { n.Orphans = []string{"9"} })
				s.settings.EvictOnCordon = true
			},
		},
	} {
		c := newScene(t, tt.nodes, 0, tt.volumes).cluster(tt.change)
		var got strings.Builder
		for _, name := range c.places {
			got.WriteByte("#1."[c.JudgeDrain(name).Rule])
		}
		var why Reason
		for _, obstacle := range c.JudgeDrain("a").Obstacles {
			why = obstacle.Reason
		}
		if got.String() != tt.want || why != tt.why {
			t.Errorf("%s: got %s and %q, want %s and %q", tt.name, &got, why, tt.want, tt.why)
		}
	}
}

func TestHoldsData(t *testing.T) {
	c := newScene(t, "aBcdeFghi", 0, "abcd").cluster(func(s *scene) {
		s.former(0, "e", disk{})
		s.edit("f", func(n *Node) { n.Orphans = []string{"9"} })
		for _, name := range split("gh") {
			s.put(&Volume{ID: "9", K: 2, R: 2, SizeBytes: 1 << 30}, name, 0, disk{})
		}
		s.edit("h", func(n *Node) { n.Freeing = []string{"9"} })
	})
	for _, name := range c.places {
		if got := c.HoldsData(name); got != (name < "h") {
			t.Errorf("node %s: got %t", name, got)
		}
	}
}

func TestNeedsAgent(t *testing.T) {
	for _, tt := range []struct {
		name, nodes, volumes string
		change               func(*scene)
		want                 bool
	}{
		{name: "the volume serves without it", nodes: "Abcdef", volumes: "abcdef"},
		{name: "writes wait", nodes: "ABcdef", volumes: "abcdef", want: true},
		{name: "reads wait", nodes: "ABCdef", volumes: "abcdef", want: true},
		{name: "another node's volume waits", nodes: "ABCde", volumes: "bcde"},
		{name: "nothing can start there", nodes: "ABcd", volumes: "abcd", change: func(s *scene) { s.edit("a", func(n *Node) { n.Unreachable = true }) }},
		{name: "an unused volume needs every shard", nodes: "Abcd", volumes: "abcd", change: func(s *scene) { s.volumes[0].MinWriteShards = 4 }},
		{
			name: "a pod has asked for it", nodes: "Abcd", volumes: "abcd", want: true,
			change: func(s *scene) { s.volumes[0].MinWriteShards, s.volumes[0].Attached = 4, true },
		},
		{name: "it has shards to hand over", nodes: "Abcd", volumes: "abcd", want: true, change: func(s *scene) { s.settings.EvictOnCordon = true }},
		{name: "it is departing", nodes: "Abcd", volumes: "abcd", want: true, change: func(s *scene) { s.edit("a", depart) }},
		{name: "it is departing, and empty", nodes: "Abcde", volumes: "bcde", change: func(s *scene) { s.edit("a", depart) }},
	} {
		s := newScene(t, tt.nodes, 0, tt.volumes)
		s.edit("a", cordon)
		if got := s.cluster(tt.change).NeedsAgent("a"); got != tt.want {
			t.Errorf("%s: got %t", tt.name, got)
		}
	}
}
