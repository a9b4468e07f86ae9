package policy

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/manager/health"
)

func TestPlanRepairs(t *testing.T) {
	const minute = time.Minute
	tests := []struct {
		name, nodes string
		silentFor   time.Duration
		volumes     string
		change      func(*scene)
		// want has a word for each volume: its moves, its starts, and why it waits.
		want string
	}{
		{name: "healthy", nodes: "abcde", volumes: "abcd", want: "."},
		{name: "within the delay", nodes: "Abcde", silentFor: 4 * minute, volumes: "abcd", want: "WaitingForNode"},
		{name: "after the delay", nodes: "Abcde", silentFor: 5 * minute, volumes: "abcd", want: "a>e"},
		{name: "no spare", nodes: "Abcd", silentFor: 5 * minute, volumes: "abcd", want: "NoSpareNode"},
		{name: "a wiped disk", nodes: "abcde", volumes: "ab-cd", want: "start1"},
		{name: "catching up needs no place", nodes: "abcde", volumes: "ab~cd ab-cd", want: ". start1"},
		{name: "sooner with no redundancy", nodes: "ABcdef", silentFor: minute, volumes: "abcd", want: "a>e,b>f"},
		{
			name: "not sooner for a drain", nodes: "ABcdef", silentFor: minute, volumes: "abcd", want: "b>e,WaitingForNode",
			change: func(s *scene) { s.edit("a", cordon) },
		},
		{
			name: "not while nodes come back from an outage", nodes: "ABcdef", silentFor: time.Hour, volumes: "abcd", want: ".",
			change: func(s *scene) { s.volumes[0].Phase = health.Unavailable },
		},
		{name: "below k nothing changes", nodes: "ABcdefg", silentFor: time.Hour, volumes: "abc-d", want: "."},
		{name: "a limit a node", nodes: "abcd", volumes: "a-bcd a-bcd", want: "start0 RepairQueued"},
		{name: "a running repair holds its place", nodes: "abcd", volumes: "a-bcd a+bcd", want: "RepairQueued ."},
		{name: "a repair that cannot go on holds none", nodes: "abcdEF", volumes: "a-bcd a+bef", want: "start0 ."},
		{name: "the least protected first", nodes: "abcd", volumes: "a-bcd a-b~cd", want: "RepairQueued start0"},
		{
			name: "a lost node is spread over many", nodes: "Abcdefg", silentFor: 5 * minute, volumes: "abcd abcd abcd abcd",
			want: "a>e a>f a>g RepairQueued",
		},
		{
			name: "a wide outage starts no storm", nodes: "ABCdefgh", silentFor: 10 * minute, volumes: "adef bdef bcef",
			want: "WideOutage WideOutage b>g,c>h",
		},
		{name: "a wide outage is not waited out for ever", nodes: "ABCdefghi", silentFor: 35 * minute, volumes: "adef bdef cdef", want: "a>g b>h c>i"},
		{
			name: "no node that owes a deletion", nodes: "Abcdef", silentFor: 5 * minute, volumes: "abcd", want: "a>f",
			change: func(s *scene) { s.edit("e", func(n *Node) { n.Freeing = []string{"0"} }) },
		},
		{
			name: "no node with a leftover", nodes: "Abcdef", silentFor: 5 * minute, volumes: "abcd", want: "a>f",
			change: func(s *scene) { s.put(s.volumes[0], "e", 1, disk{}) },
		},
		{
			name: "eviction does not wait for a failing node", nodes: "Abcdefg", volumes: "abcd b~cde", want: "a>f b>g",
			change: func(s *scene) { s.edit("ab", evict) },
		},
		{name: "no delay for a deleted node", nodes: "Abcde", volumes: "abcd", want: "a>e", change: func(s *scene) { s.edit("a", remove) }},
		{
			name: "deleted nodes are no outage", nodes: "ABCDefghijk", silentFor: 5 * minute, volumes: "aefg befg cefg defg", want: "a>h b>i c>j d>k",
			change: func(s *scene) { s.edit("abc", remove) },
		},
		{name: "a departing node is emptied, and not onto another", nodes: "abcdef", volumes: "abcd", want: "a>f", change: func(s *scene) { s.edit("abe", depart) }},
		{name: "a cordon moves nothing", nodes: "abcde", volumes: "abcd", want: ".", change: func(s *scene) { s.edit("a", cordon) }},
		{
			name: "unless that is asked for", nodes: "abcde", volumes: "abcd", want: "a>e",
			change: func(s *scene) { s.edit("a", cordon); s.settings.EvictOnCordon = true },
		},
		{
			name: "eviction takes one shard of a whole volume", nodes: "abcdefg", volumes: "abcd abc~d", want: "a>e .",
			change: func(s *scene) { s.edit("ab", evict) },
		},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			if got := newScene(t, tt.nodes, tt.silentFor, tt.volumes).cluster(tt.change).planWords(); got != tt.want {
				t.Errorf("planned %q, want %q", got, tt.want)
			}
		})
	}
}

// planWords has a word for each volume's plan.
func (c *Cluster) planWords() string {
	var words []string
	for _, v := range c.Volumes {
		words = append(words, c.plans[v.ID].word())
	}
	return strings.Join(words, " ")
}

func (p *Plan) word() string {
	if p == nil || len(p.Moves)+len(p.Starts)+len(p.Reason) == 0 {
		return "."
	}
	var parts []string
	for _, m := range p.Moves {
		parts = append(parts, string(m.From+">"+m.To))
	}
	for _, shard := range p.Starts {
		parts = append(parts, fmt.Sprint("start", shard))
	}
	return strings.TrimSuffix(strings.Join(append(parts, string(p.Reason)), ","), ",")
}
