package agent

import (
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// An engine looks before it asks, but a stranger can come in between.
func TestAnAgentRefusesToResumeADeviceAfterAStranger(t *testing.T) {
	server, _, _ := written(t, t.TempDir())
	defer func() { must(t, server.Close()) }()
	device := format.Lineage{First: testGrant}
	const stranger = 1<<63 | 1
	for i, step := range []struct {
		grant   format.Grant
		resumes format.Lineage
		reserve bool
		want    codes.Code
	}{
		{format.Grant{Epoch: 2, Token: device.Token(20)}, device, true, codes.OK},
		{format.Grant{Epoch: 2, Token: device.Token(20)}, device, false, codes.OK},
		{format.Grant{Epoch: 3, Token: stranger}, format.Lineage{}, true, codes.OK},
		{format.Grant{Epoch: 4, Token: device.Token(40)}, device, true, codes.Aborted},
		{format.Grant{Epoch: 3, Token: stranger}, format.Lineage{}, false, codes.OK},
		{format.Grant{Epoch: 4, Token: device.Token(40)}, device, false, codes.Aborted},
		{format.Grant{Epoch: 3, Token: stranger}, format.Lineage{}, false, codes.OK},
	} {
		_, err := server.service.Fence(t.Context(), &agentpb.FenceRequest{
			VolumeId: testVolume.ID[:], Grant: peer.GrantMessage(step.grant), Resumes: peer.GrantMessage(step.resumes.First), Reserve: step.reserve,
		})
		if status.Code(err) != step.want {
			t.Fatalf("step %d returned %v, want %s", i, err, step.want)
		}
	}
}
