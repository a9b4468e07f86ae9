package policy

import (
	"fmt"
	"testing"
)

func TestCheckUnused(t *testing.T) {
	const unused = "<nil>"
	for _, tt := range []struct {
		name, nodes, volume string
		change              func(*scene)
		want                string
	}{
		{"no engine has had it", "abcd", "abcd", nil, unused},
		{"a silent node that it does not name", "abcdE", "abcd", nil, unused},
		{"an engine may be starting", "abcd", "abcd", func(s *scene) { s.volumes[0].GrantedEpoch = 100 }, "it has been given an engine"},
		{"an engine was once seen", "abcd", "abcd", func(s *scene) { s.volumes[0].ObservedEpoch = 1 }, "it has been given an engine"},
		{"a shard knows better", "abcd", "abcd", func(s *scene) { s.put(s.volumes[0], "c", 2, disk{epoch: 1}) }, "an engine has had shard 2 on node c"},
		{"the shards have moved", "abcde", "abcd", func(s *scene) { s.put(s.volumes[0], "e", 0, disk{epoch: 1}) }, "an engine has had shard 0 on node e"},
		{"a silent node", "aBcd", "abcd", nil, "node b does not answer"},
		{"an old answer", "abcd", "abcd", func(s *scene) { s.survey["b"].Overdue = true }, "node b does not answer"},
		{"a silent former node", "abcdZ", "abcd", func(s *scene) { s.former(0, "z", disk{}) }, "node z does not answer"},
		{"a shard that may have failed to open", "abcd", "ab-cd", nil, `shard 1 is not to be seen on node "b"`},
	} {
		s := newScene(t, tt.nodes, 0, tt.volume)
		if got := fmt.Sprint(CheckUnused(s.volumes[0], s.cluster(tt.change).Survey)); got != tt.want {
			t.Errorf("%s: got %q, want %q", tt.name, got, tt.want)
		}
	}
}

func TestUnusedCopies(t *testing.T) {
	for _, tt := range []struct {
		name, nodes string
		change      func(*scene)
		want        string
	}{
		{"a silent node keeps its shard", "aBcd", nil, "[a c d]"},
		{"so does one that is late", "abcd", func(s *scene) { s.survey["b"].Overdue = true }, "[a c d]"},
		{"one used shard keeps them all", "aBcd", func(s *scene) { s.put(s.volumes[0], "d", 3, disk{epoch: 1}) }, "[]"},
	} {
		s := newScene(t, tt.nodes, 0, "abcd")
		if got := fmt.Sprint(UnusedCopies(s.volumes[0], s.cluster(tt.change).Survey)); got != tt.want {
			t.Errorf("%s: got %s, want %s", tt.name, got, tt.want)
		}
	}
}
