// Package agentlink is an engine's way to its agents. It keeps a stream of writes open to each, for as long
// as it can, and reports what happens as [Events]. It decides nothing about the write set.
package agentlink

import (
	"context"
	"log/slog"
	"sync"

	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// Link is the way to one shard at one address.
type Link struct {
	Shard   int
	Address string
	// Trouble says why the link does not work, until it has been tried.
	Trouble string

	volume  format.Volume
	resumes format.Lineage
	log     *slog.Logger
	// conn and client are nil if there is no address, or it cannot be dialled.
	conn   peer.Conn
	client agentpb.AgentClient
	ctx    context.Context //nolint:containedctx // It ends when the address is replaced.
	close  func()
}

// Close ends the link's calls and its connection. It may wait for the network.
func (l *Link) Close() { l.close() }

// Dialled reports whether the link has an agent to try.
func (l *Link) Dialled() bool { return l.client != nil }

// Links holds a volume's links by shard, and points a reader at them. It is not safe for concurrent use.
type Links struct {
	life   context.Context //nolint:containedctx // It bounds every link.
	volume format.Volume
	dial   peer.Dialer
	reader *logread.Reader
	log    *slog.Logger
	links  []*Link
	// resumes goes with every fence, also with that of an agent which comes late.
	resumes format.Lineage
}

// New returns links with no addresses, whose calls end with life.
func New(life context.Context, volume format.Volume, resumes format.Lineage, dial peer.Dialer, reader *logread.Reader, log *slog.Logger) *Links {
	ls := &Links{life: life, volume: volume, resumes: resumes, dial: dial, reader: reader, log: log}
	for shard := range volume.Shards() {
		ls.links = append(ls.links, ls.newLink(shard, ""))
	}
	return ls
}

// Get returns a shard's present link.
func (ls *Links) Get(shard int) *Link { return ls.links[shard] }

// All returns the present links, by shard.
func (ls *Links) All() []*Link { return append([]*Link(nil), ls.links...) }

// Addresses returns the agents' addresses by shard, with "" where there is none.
func (ls *Links) Addresses() []string {
	addresses := make([]string, len(ls.links))
	for shard, l := range ls.links {
		addresses[shard] = l.Address
	}
	return addresses
}

// Readdress replaces the links whose address has changed. It returns the old ones, for the caller to close.
func (ls *Links) Readdress(addresses []string) (replaced []*Link) {
	for shard, address := range addresses {
		if old := ls.links[shard]; ls.life.Err() == nil && old.Address != address {
			replaced, ls.links[shard] = append(replaced, old), ls.newLink(shard, address)
			ls.reader.SetSource(shard, ls.links[shard].source())
		}
	}
	return replaced
}

func (ls *Links) newLink(shard int, address string) *Link {
	l := &Link{Shard: shard, Address: address, Trouble: "it has no agent", volume: ls.volume, resumes: ls.resumes, log: ls.log}
	var stop context.CancelFunc
	l.ctx, stop = context.WithCancel(ls.life)
	l.close = stop
	if address == "" {
		return l
	}
	conn, err := ls.dial(address)
	if err != nil {
		l.Trouble = err.Error()
		return l
	}
	l.conn, l.client, l.Trouble = conn, agentpb.NewAgentClient(conn), "it has not answered yet"
	l.close = sync.OnceFunc(func() {
		stop()
		_ = conn.Close() // Every call has just been cancelled.
	})
	return l
}

// source returns nil if the link has no client.
func (l *Link) source() logread.Source {
	if l.client == nil {
		return nil
	}
	return peer.NewReader(l.ctx, l.client, logread.MaxPatience)
}

// Dialled returns the shards that have an agent to try.
func (ls *Links) Dialled() (shards format.ShardSet) {
	for shard, l := range ls.links {
		if l.Dialled() {
			shards = shards.With(shard)
		}
	}
	return shards
}

// Inspect asks every agent about its shard. The reports list segments only if withRoot is set.
func (ls *Links) Inspect(ctx context.Context, withRoot bool) peer.Answers {
	links := ls.All()
	return peer.Poll(ctx, ls.volume, ls.Dialled(), func(ctx context.Context, shard int) (*agentpb.ShardReport, error) {
		return links[shard].client.Inspect(ctx, peer.InspectRequest(ls.volume.ID, shard, withRoot))
	})
}

// Reserve asks some agents to set an epoch's number aside, which fences nobody.
func (ls *Links) Reserve(ctx context.Context, shards format.ShardSet, grant format.Grant) peer.Answers {
	return ls.grant(ctx, shards, grant, true)
}

// Fence asks some agents to grant an epoch, and to refuse older engines from then on.
func (ls *Links) Fence(ctx context.Context, shards format.ShardSet, grant format.Grant) peer.Answers {
	return ls.grant(ctx, shards, grant, false)
}

func (ls *Links) grant(ctx context.Context, shards format.ShardSet, grant format.Grant, reserve bool) peer.Answers {
	links := ls.All()
	return peer.Poll(ctx, ls.volume, shards, func(ctx context.Context, shard int) (*agentpb.ShardReport, error) {
		return links[shard].fence(ctx, grant, reserve)
	})
}

func (l *Link) fence(ctx context.Context, grant format.Grant, reserve bool) (*agentpb.ShardReport, error) {
	return l.client.Fence(ctx, &agentpb.FenceRequest{
		VolumeId: l.volume.ID[:], Shard: uint32(l.Shard), Grant: peer.GrantMessage(grant), Reserve: reserve, KnownFormat: uint32(format.Newest),
		Resumes: peer.GrantMessage(l.resumes.First),
	})
}

// OpenStream opens a stream of writes that is no session's. A failure to send shows, with its cause, at the next Recv.
func (l *Link) OpenStream(ctx context.Context, grant format.Grant) (agentpb.Agent_WriteClient, error) {
	return l.openStream(ctx, grant, agentpb.Relaying_RELAYING_LATER)
}

func (l *Link) openStream(ctx context.Context, grant format.Grant, relaying agentpb.Relaying) (agentpb.Agent_WriteClient, error) {
	stream, err := l.client.Write(ctx)
	if err == nil {
		_ = stream.Send(&agentpb.WriteRequest{VolumeId: l.volume.ID[:], Shard: uint32(l.Shard), Grant: peer.GrantMessage(grant), Relaying: relaying})
	}
	return stream, err
}
