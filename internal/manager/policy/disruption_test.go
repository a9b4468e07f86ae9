package policy

import "testing"

func TestNextToUpgrade(t *testing.T) {
	current := func(n *Node) { n.Agent.Template = "new" }
	tests := []struct {
		name, nodes, volumes string
		change               func(*scene)
		roll                 string
	}{
		{name: "all is well", nodes: "abcde", volumes: "abcd", roll: "a"},
		{name: "a shard is catching up", nodes: "abcde", volumes: "ab~cd"},
		{name: "a broken agent is replaced at once", nodes: "abCde", volumes: "abcd", roll: "c"},
		{
			name: "an upgraded agent that does not start", nodes: "Abcde", volumes: "bcde",
			change: func(s *scene) { s.edit("a", current) },
		},
		{
			name: "a dead node with no shards", nodes: "Abcde", volumes: "bcde", roll: "b",
			change: func(s *scene) { s.edit("a", func(n *Node) { n.Unreachable = true }) },
		},
		{
			name: "a cordoned node is not rolled", nodes: "abcd", volumes: "abcd", roll: "c",
			change: func(s *scene) { s.edit("a", current); s.edit("b", cordon) },
		},
		{name: "nor is a departing one", nodes: "abcd", volumes: "abcd", roll: "b", change: func(s *scene) { s.edit("a", depart) }},
		{
			name: "a volume in use that needs every shard", nodes: "abcd", volumes: "abcd", roll: "a",
			change: func(s *scene) {
				s.volumes[0].MinWriteShards, s.volumes[0].Attached = 4, true
			},
		},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			if roll := newScene(t, tt.nodes, 0, tt.volumes).cluster(tt.change).NextToUpgrade("new"); string(roll) != tt.roll {
				t.Errorf("rolls %q, want %q", roll, tt.roll)
			}
		})
	}
}
