package agent

import (
	"testing"
	"testing/synctest"
	"time"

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
		}{{0, busyBlocks - 1, false}, {0, 1, true}, {time.Second, 0, true}, {time.Second, 0, false}, {0, busyBlocks, true}, {time.Hour, 0, false}} {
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

func TestWhichLimitARepairKeepsTo(t *testing.T) {
	const traffic = 8 * yieldingBytesPerSecond
	for name, c := range map[string]struct {
		busy             bool
		helpers          int
		agentRate, order int64
		seconds          float64
	}{
		"quiet":                  {false, 3, 0, 0, 0},
		"busy":                   {true, 3, 0, 0, 8},
		"no redundancy left":     {true, 2, 0, 0, 0},
		"the agent has a limit":  {true, 3, traffic / 2, 0, 2},
		"the repair has a limit": {true, 3, 0, traffic / 16, 16},
	} {
		synctest.Test(t, func(t *testing.T) {
			server, err := Open(t.TempDir(), Config{Logger: quiet.Logger, RepairBytesPerSecond: c.agentRate})
			must(t, err)
			defer func() { must(t, server.Close()) }()
			r := rebuild{pass: &pass{service: server.service, repair: &repair{rate: newLimiter(c.order)}}, lengths: make([]uint32, 4)}
			r.order.Volume, r.clients = testVolume, make([]agentpb.AgentClient, 4)
			for shard := 1; shard <= c.helpers; shard++ {
				r.clients[shard] = agentpb.NewAgentClient(nil)
			}
			if c.busy {
				r.busyHelpers.Store(2)
			}
			started := time.Now() // The clock is synctest's.
			must(t, r.throttle(t.Context(), batch{}, traffic))
			if took := time.Since(started).Round(time.Second); took.Seconds() != c.seconds {
				t.Errorf("%s: it took %v", name, took)
			}
		})
	}
}
