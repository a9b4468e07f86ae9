package pki

import (
	"context"
	"slices"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/codedvolume/codedvolume/internal/format"
)

const (
	agentService  = "/codedvolume.agent.v1.Agent/"
	healthService = "/grpc.health.v1.Health/"
)

// rights lists who may call each method of an agent, besides an admin. An engine or a reader
// may do so for its own volume only. A method that is not listed is the admin's alone.
var rights = map[string][]Role{
	agentService + "Status":      {RoleManager},
	agentService + "Create":      {RoleManager},
	agentService + "Delete":      {RoleManager},
	agentService + "Relay":       {RoleManager},
	agentService + "Scrub":       {RoleManager},
	agentService + "Stage":       {RoleManager},
	agentService + "Unstage":     {RoleManager},
	agentService + "Repair":      {RoleManager, RoleEngine},
	agentService + "Inspect":     {RoleManager, RoleEngine, RoleAgent, RoleReader},
	agentService + "Fence":       {RoleEngine},
	agentService + "Write":       {RoleEngine},
	agentService + "Read":        {RoleEngine, RoleReader},
	agentService + "Headers":     {RoleEngine, RoleAgent, RoleReader},
	agentService + "Project":     {RoleEngine, RoleAgent},
	agentService + "Projections": {RoleAgent},
	agentService + "Entries":     {RoleEngine, RoleAgent, RoleReader},
	agentService + "Claim":       {RoleAgent},
}

// authorize admits the caller to a method. It returns the volume that all its messages
// must name, or nil if they may name any.
func authorize(ctx context.Context, method string) (volume []byte, err error) {
	p, ok := peer.FromContext(ctx)
	if !ok {
		return nil, status.Error(codes.Unauthenticated, "the caller is unknown")
	}
	c, ok := p.AuthInfo.(caller)
	switch {
	case !ok:
		return nil, status.Error(codes.Unauthenticated, "the caller has no certificate")
	case c.identity.Role == RoleAdmin, strings.HasPrefix(method, healthService):
		return nil, nil
	case !slices.Contains(rights[method], c.identity.Role):
		return nil, status.Errorf(codes.PermissionDenied, "a certificate of role %s may not call %s", c.identity.Role, method)
	case c.identity.Role.bound():
		return c.identity.Volume[:], nil
	}
	return nil, nil
}

// checkVolume admits a message that names any log of the volume.
func checkVolume(request any, volume []byte) error {
	if r, ok := request.(interface{ GetVolumeId() []byte }); ok && len(r.GetVolumeId()) == len(volume) &&
		format.Kin(format.VolumeID(r.GetVolumeId()), format.VolumeID(volume)) {
		return nil
	}
	return status.Errorf(codes.PermissionDenied, "this certificate opens only volume %x", volume)
}

func authorizeUnary(ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
	volume, err := authorize(ctx, info.FullMethod)
	if err == nil && volume != nil {
		err = checkVolume(request, volume)
	}
	if err != nil {
		return nil, err
	}
	return handle(ctx, request)
}

func authorizeStream(server any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
	volume, err := authorize(stream.Context(), info.FullMethod)
	if err != nil {
		return err
	}
	if volume != nil {
		stream = volumeStream{stream, volume}
	}
	return handle(server, stream)
}

// volumeStream refuses any message that names another volume.
type volumeStream struct {
	grpc.ServerStream
	volume []byte
}

func (s volumeStream) RecvMsg(request any) error {
	if err := s.ServerStream.RecvMsg(request); err != nil {
		return err
	}
	return checkVolume(request, s.volume)
}
