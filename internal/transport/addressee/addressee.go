// Package addressee keeps a call that is meant for one disk's agent from reaching another's.
//
// Agents share a certificate, and a pod's address can pass to another pod before the API
// server hears of it. An order to free one disk's shard would then free another's.
//
// A disk goes by its place: the node's name for the dataDir, and NODE:PATH for any other.
package addressee

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

const header = "codedvolume-node"

// DialOption has every unary call name the disk that it is meant for.
func DialOption(place string) grpc.DialOption {
	return grpc.WithChainUnaryInterceptor(func(
		ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption,
	) error {
		return invoke(metadata.AppendToOutgoingContext(ctx, header, place), method, request, reply, conn, options...)
	})
}

// ServerOption refuses the unary calls that name another disk.
func ServerOption(place string) grpc.ServerOption {
	return grpc.ChainUnaryInterceptor(func(ctx context.Context, request any, _ *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
		if meant := metadata.ValueFromIncomingContext(ctx, header); len(meant) > 0 && meant[0] != place {
			return nil, status.Errorf(codes.FailedPrecondition, "this is the agent of node %s, not of %s", place, meant[0])
		}
		return handle(ctx, request)
	})
}
