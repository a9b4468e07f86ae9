package policy

import "testing"

func TestDrainBudgetAndRoll(t *testing.T) {
	current := func(n *Node) { n.Agent.Template = "new" }
	tests := []struct {
		name, nodes, volumes string
		change               func(*scene)
		minAvailable         int
		roll                 string
	}{
		{name: "all is well", nodes: "abcde", volumes: "abcd", minAvailable: 4, roll: "a"},
		{name: "a shard is catching up", nodes: "abcde", volumes: "ab~cd", minAvailable: 5},
		{name: "a broken agent is replaced at once", nodes: "abCde", volumes: "abcd", minAvailable: 5, roll: "c"},
		{
			name: "an upgraded agent that does not start", nodes: "Abcde", volumes: "bcde", minAvailable: 3,
			change: func(s *scene) { s.edit("a", current) },
		},
		{
			name: "a dead node with no shards", nodes: "Abcde", volumes: "bcde", minAvailable: 3, roll: "b",
			change: func(s *scene) { s.edit("a", func(n *Node) { n.Unreachable = true }) },
		},
		{
			name: "a cordoned node is not rolled", nodes: "abcd", volumes: "abcd", minAvailable: 3, roll: "c",
			change: func(s *scene) { s.edit("a", current); s.edit("b", cordon) },
		},
		{
			name: "a volume in use that needs every shard", nodes: "abcd", volumes: "abcd", minAvailable: 4, roll: "a",
			change: func(s *scene) {
				s.volumes[0].MinWriteShards, s.volumes[0].Attached = 4, true
			},
		},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			c := newScene(t, tt.nodes, 0, tt.volumes).cluster(tt.change)
			roll := c.NextToUpgrade("new")
			if minAvailable, _ := c.DrainBudget(); minAvailable != tt.minAvailable || roll != tt.roll {
				t.Errorf("minAvailable %d and roll %q, want %d and %q", minAvailable, roll, tt.minAvailable, tt.roll)
			}
		})
	}
}
