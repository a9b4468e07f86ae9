package policy

import (
	"testing"

	"github.com/codedvolume/codedvolume/internal/agent/reserve"
)

const gi = 1 << 30

// leaveRoom sets how much each of some nodes has free beyond its reserve.
func (s *scene) leaveRoom(names string, bytes int64) {
	for _, name := range split(names) {
		disk := &s.survey[name].Status
		disk.FreeBytes = reserve.Bytes(disk.CapacityBytes) + bytes
	}
}

// store sets the size of every shard that some nodes hold.
func (s *scene) store(names string, bytes int64) {
	for _, name := range split(names) {
		for _, held := range s.survey[name].Shards {
			held.StoredBytes = bytes
		}
	}
}

func TestPlanForFullDisks(t *testing.T) {
	// Node a is into its reserve, and the shards on b, c and d store 10 GiB, unless change says otherwise.
	tests := []struct {
		name, nodes, volumes string
		change               func(*scene)
		want                 string
	}{
		{name: "a shard that is behind moves at once", nodes: "abcde", volumes: "a~bcd", want: "a>e"},
		{name: "so does one that is being rebuilt", nodes: "abcde", volumes: "a+bcd", want: "a>e"},
		{name: "so does a blank one", nodes: "abcde", volumes: "a-bcd", want: "a>e"},
		{name: "a whole shard stays", nodes: "abcde", volumes: "abcd ab~cd", want: ". ."},
		{name: "the edge of the reserve is not full", nodes: "abcde", volumes: "a~bcd", want: ".", change: func(s *scene) { s.leaveRoom("a", 0); s.store("a", 9*gi) }},
		{name: "nothing moves below k", nodes: "abcde", volumes: "a~b~c~d", want: "."},
		{name: "no spare", nodes: "abcd", volumes: "a~bcd", want: "NoSpareNode"},
		{name: "with no spare a blank shard is still made", nodes: "abcd", volumes: "a-bcd", want: "start0,NoSpareNode"},
		{name: "a spare that is busy is waited for", nodes: "abcde", volumes: "a-bcd e+bcd", want: "RepairQueued ."},
		{name: "a spare with just enough room", nodes: "abcde", volumes: "a~bcd", want: "a>e", change: func(s *scene) { s.leaveRoom("e", 10*gi) }},
		{
			name: "a spare with room only for the stale copy", nodes: "abcde", volumes: "a~bcd", want: "NoSpareNode",
			change: func(s *scene) { s.store("a", gi); s.leaveRoom("e", 10*gi-1) },
		},
		{
			name: "garbage in the stale copy needs no room", nodes: "abcde", volumes: "a~bcd", want: "a>e",
			change: func(s *scene) { s.store("a", 50*gi); s.leaveRoom("e", 10*gi) },
		},
		{
			name: "room is given once", nodes: "abcde", volumes: "a~bcd a~bcd", want: "a>e NoSpareNode",
			change: func(s *scene) { s.leaveRoom("e", 15*gi) },
		},
		{
			name: "a move that is queued takes no room", nodes: "abcde", volumes: "a~bcd a~bcd a~bcd", want: "a>e RepairQueued RepairQueued",
			change: func(s *scene) { s.leaveRoom("e", 25*gi) },
		},
		{
			name: "a shard that is catching up has first call on the room", nodes: "abcde", volumes: "a~bcd e~bcd", want: "NoSpareNode .",
			change: func(s *scene) { s.store("e", 4*gi); s.leaveRoom("e", 15*gi) },
		},
		{
			name: "but only on what it lacks", nodes: "abcde", volumes: "a~bcd e~bcd", want: "a>e .",
			change: func(s *scene) { s.store("e", 5*gi); s.leaveRoom("e", 15*gi) },
		},
		{
			name: "an eviction needs room too", nodes: "abcde", volumes: "abcd", want: "NoSpareNode",
			change: func(s *scene) { s.edit("b", evict); s.leaveRoom("e", 9*gi) },
		},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			s := newScene(t, tt.nodes, 0, tt.volumes)
			s.leaveRoom("a", -1)
			s.store("bcd", 10*gi)
			if got := s.cluster(tt.change).planWords(); got != tt.want {
				t.Errorf("planned %q, want %q", got, tt.want)
			}
		})
	}
}

func TestTheCopyOnAFullDiskIsTheSourceOfItsMove(t *testing.T) {
	s := newScene(t, "abcde", 0, "a~bcd")
	s.leaveRoom("a", -1)
	c := s.cluster(nil)
	r := c.Review(s.volumes[0], noon)
	orders, _ := c.OrderRepairs(r, nil, noon)
	if layout(r.Volume) != "e[a]bcd" || len(orders) != 1 || orders[0].Place != "e" || orders[0].Source != "a:7000" {
		t.Errorf("the shards are on %s, with the orders %+v", layout(r.Volume), orders)
	}
}

func TestTheWaitForRoomReadsTheSameWhileTheVolumeGrows(t *testing.T) {
	const want = "shard 0 is on a full disk, and needs a spare node with 256Mi free, room for the shard's data outside the agent's reserve, and 0 qualify: add a node"
	s := newScene(t, "abcde", 0, "a~bcd")
	s.leaveRoom("a", -1)
	s.leaveRoom("e", gi)
	for _, stored := range []int64{2 * gi, 3 * gi} {
		s.store("bcd", stored)
		if got := s.review(nil).Plan.Message; got != want {
			t.Errorf("with %d bytes stored: %q", stored, got)
		}
	}
}
