package rig

import (
	"context"
	"errors"
	"log/slog"
	"net"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/pkg/agent"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

// CreateLaterLog does the manager's part in a change of code, on the first agents. It restarts them all, since only
// commands can reach their network. It returns what orders say of the log.
func (p *Pod) CreateLaterLog(code msrcode.Params) handoff.Volume {
	c, current := p.c, p.Orders.Volume
	c.t.Helper()
	origin, err := format.ParseVolumeID(current.VolumeID)
	Must(c.t, err)
	next, _, err := format.Resolve(format.Volume{
		ID: format.NewLogID(origin), Origin: origin, Revision: current.Revision + 1, Name: VolumeName, Code: code, Encrypted: current.Encrypted,
	})
	Must(c.t, err)
	c.KillAgents(c.Shards()...)
	for shard := range next.Shards() {
		Must(c.t, createShard(c.t.Context(), c.Dirs[shard], next, shard, p.Orders.SizeBytes))
	}
	c.StartAgents()
	return handoff.Volume{
		VolumeID: current.VolumeID, LogID: next.ID.String(), Revision: next.Revision, Name: next.Name, K: code.K, R: code.R,
		Construction: next.Code.Construction, ParityRepair: next.Code.ParityRepair, MinWriteShards: next.MinWriteShards,
		Encrypted: next.Encrypted, Agents: c.locate(VolumeName, current.VolumeID).Agents[:next.Shards()],
	}
}

// createShard runs an agent in this process for one call.
func createShard(ctx context.Context, dir string, v format.Volume, shard int, sizeBytes int64) (err error) {
	plain := grpc.WithTransportCredentials(insecure.NewCredentials())
	server, err := agent.Open(dir, agent.Config{Logger: slog.New(slog.DiscardHandler), DialOptions: []grpc.DialOption{plain}})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, server.Close()) }()
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	serving, stop := context.WithCancel(ctx)
	served := make(chan error)
	go func() { served <- server.Serve(serving, listener) }()
	defer func() {
		stop()
		err = errors.Join(err, <-served)
	}()
	client, err := agent.Dial(listener.Addr().String(), plain)
	if err != nil {
		return err
	}
	return errors.Join(client.Create(ctx, v, shard, sizeBytes), client.Close())
}
