package policy

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/pkg/agent"
)

func TestOrderRepairs(t *testing.T) {
	everyone := []string{"a:7000", "b:7000", "c:7000", "d:7000"}
	given := func(ago time.Duration, source string) RepairOrders {
		return RepairOrders{1: {Shard: 1, Agents: everyone, Source: source, At: noon.Add(-ago)}}
	}
	twoCopies := func(s *scene) { s.former(1, "e", disk{}); s.former(1, "f", disk{}) }
	for _, tt := range []struct {
		name, nodes, volumes string
		change               func(*scene)
		last                 RepairOrders
		// want has a word for each order: its node, and after < its source.
		want       string
		remembered int
	}{
		{name: "a whole shard's order is forgotten", nodes: "abcd", volumes: "abcd", last: given(0, "")},
		{name: "a silent shard's too", nodes: "aBcd", volumes: "abcd", last: given(0, "")},
		{name: "each shard that is behind", nodes: "abcd", volumes: "ab~c~d", want: "b c", remembered: 2},
		{name: "a blank shard with a place", nodes: "abcd", volumes: "ab-cd", want: "b", remembered: 1},
		{name: "a blank shard without one", nodes: "abcd", volumes: "ab-cd ab+cd"},
		{name: "one of exactly k", nodes: "abCD", volumes: "ab~cd", want: "b", remembered: 1},
		{name: "fewer than k in reach", nodes: "AbCD", volumes: "ab~cd"},
		{name: "an order has time to show", nodes: "abcd", volumes: "ab~cd", last: given(5*time.Second, ""), remembered: 1},
		{name: "one that does not is repeated", nodes: "abcd", volumes: "ab~cd", last: given(6*time.Second, ""), want: "b", remembered: 1},
		{name: "a running repair is left alone", nodes: "abcd", volumes: "ab+cd", last: given(time.Hour, ""), remembered: 1},
		{name: "unless a helper has gone", nodes: "abcD", volumes: "ab+cd", last: given(0, ""), want: "b", remembered: 1},
		{name: "the oldest copy first", nodes: "abcdef", volumes: "ab~cd", change: twoCopies, want: "b<e:7000", remembered: 1},
		{name: "a silent copy is passed over", nodes: "abcdEf", volumes: "ab~cd", change: twoCopies, want: "b<f:7000", remembered: 1},
		{
			name: "the next copy after a failure", nodes: "abcdef", volumes: "ab~cd", last: given(0, "e:7000"), want: "b<f:7000", remembered: 1,
			change: func(s *scene) { twoCopies(s); s.held("b").Repair = &agent.RepairStatus{Error: "no"} },
		},
	} {
		t.Run(tt.name, func(t *testing.T) {
			s := newScene(t, tt.nodes, 0, tt.volumes)
			c := s.cluster(tt.change)
			send, next := c.OrderRepairs(c.Review(s.volumes[0], noon), tt.last, noon)
			var words []string
			for _, order := range send {
				words = append(words, strings.TrimSuffix(fmt.Sprintf("%s<%s", order.Place, order.Source), "<"))
			}
			if got := strings.Join(words, " "); got != tt.want || len(next) != tt.remembered {
				t.Errorf("ordered %q and remembered %d, want %q and %d", got, len(next), tt.want, tt.remembered)
			}
		})
	}
}

func TestARepairGetsTheHelpersThatAnswerAndAnEpochThatWasHeld(t *testing.T) {
	s := newScene(t, "abcd", 0, "ab~cd")
	v := s.volumes[0]
	v.ObservedEpoch, v.GrantedEpoch = 3, 100
	s.put(v, "a", 0, disk{epoch: 7})
	s.survey["d"] = &Answer{Address: "d:7000", Err: errors.New("silent")}
	c := s.cluster(nil)
	send, _ := c.OrderRepairs(c.Review(v, noon), nil, noon)
	if len(send) != 1 || send[0].MinEpoch != 7 || !slices.Equal(send[0].Agents, []string{"a:7000", "b:7000", "c:7000", ""}) {
		t.Errorf("ordered %+v", send)
	}
}

func TestAFailingRepairTriesEachOlderCopy(t *testing.T) {
	for _, c := range []struct {
		sources    []string
		last, want string
		failed     bool
	}{
		{last: "a", failed: true},
		{sources: []string{"a", "b"}, want: "a"},
		{sources: []string{"a", "b"}, last: "gone", want: "a"},
		{sources: []string{"a", "b"}, last: "b", want: "b"},
		{sources: []string{"a", "b"}, last: "a", failed: true, want: "b"},
		{sources: []string{"a", "b"}, last: "b", failed: true, want: "a"},
	} {
		if got := nextSource(c.sources, c.last, c.failed); got != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}
