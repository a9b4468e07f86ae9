package volume

import (
	"testing"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
)

func TestAFullDiskHoldsWritesWhileARootIsUnderWay(t *testing.T) {
	member := &session{}
	v := &Volume{index: &index{}, links: []*link{{session: member}}, claims: make([]format.Member, 1)}
	for space, want := range map[agentpb.Space]bool{
		agentpb.Space_SPACE_AMPLE: true, agentpb.Space_SPACE_LOW: false, agentpb.Space_SPACE_EXHAUSTED: false,
	} {
		if member.space = space; v.hasSpace(0, 1) != want {
			t.Errorf("with %v and no write set, a new block is admitted: %t", space, !want)
		}
	}
}
