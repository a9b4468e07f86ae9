package agent

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/codedvolume/codedvolume/internal/agent/pacing"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

func TestAHelperIsBusyWhileEnginesReadFromIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, _, span := written(t, t.TempDir())
		defer func() { must(t, server.Close()) }()
		for _, step := range []struct {
			pause  time.Duration
			blocks int
			busy   bool
		}{{0, pacing.BusyBlocks - 1, false}, {0, 1, true}, {time.Second, 0, true}, {time.Second, 0, false}, {0, pacing.BusyBlocks, true}, {time.Hour, 0, false}} {
			time.Sleep(step.pause)
			for range step.blocks {
				_, err := server.service.read(t.Context(), readRequest(blockOf(span, 0)))
				must(t, err)
			}
			m, err := server.service.Project(t.Context(), &agentpb.ProjectRequest{
				VolumeId: testVolume.ID[:], Segment: peer.SegmentMessage(testSegment), From: span.Offset, To: span.End(), Lost: 1,
			})
			if err != nil || m.GetBusy() != step.busy {
				t.Errorf("after %+v, busy is %t: %v", step, m.GetBusy(), err)
			}
		}
	})
}
