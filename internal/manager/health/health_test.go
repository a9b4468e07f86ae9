package health

import "testing"

func TestShards(t *testing.T) {
	states := map[rune]ShardState{'R': Ready, 'O': Offline, 'B': Blank, 'c': CatchingUp, 'r': Rebuilding}
	for _, tt := range []struct {
		shards      string
		repairing   bool
		phase       Phase
		read, write int
	}{
		{"RRRRRR", false, Healthy, 2, 1},
		{"RRRRRO", false, Degraded, 1, 0},
		{"RRRRRc", false, Degraded, 1, 1},
		{"RRRRRB", true, Repairing, 1, 0},
		{"RRRRrr", true, Repairing, 0, 0},
		{"RRRROO", false, Degraded, 0, -1},
		{"RRRcOO", false, Unavailable, -1, -1},
		{"RRRrrr", true, Unavailable, -1, -1},
	} {
		s := Shards{K: 4, MinWriteShards: 5}
		for _, letter := range tt.shards {
			s.States = append(s.States, states[letter])
		}
		if s.Phase(tt.repairing) != tt.phase || s.ReadMargin() != tt.read || s.WriteMargin() != tt.write || s.Writable() != (tt.write >= 0) {
			t.Errorf("%+v: got %s, with margins %d and %d", tt, s.Phase(tt.repairing), s.ReadMargin(), s.WriteMargin())
		}
	}
}
