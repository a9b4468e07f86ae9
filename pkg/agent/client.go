package agent

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// Client manages the shards of one agent. It is safe for concurrent use. Errors from the agent carry
// a gRPC status.
type Client struct {
	conn    peer.Conn
	rpc     agentpb.AgentClient
	reports *reportCache
}

// Dial returns a client, which connects when it is first used. The options must include credentials.
func Dial(address string, options ...grpc.DialOption) (*Client, error) {
	conn, err := peer.GRPC(options...)(address)
	if err != nil {
		return nil, fmt.Errorf("agent %s: %w", address, err)
	}
	return NewClient(conn), nil
}

// NewClient returns a client that owns a connection, such as a *grpc.ClientConn.
func NewClient(conn peer.Conn) *Client {
	return &Client{conn, agentpb.NewAgentClient(conn), &reportCache{}}
}

// Close ends the connection.
func (c *Client) Close() error { return c.conn.Close() }

// Status describes the agent's disk and its shards.
func (c *Client) Status(ctx context.Context) (Status, error) {
	m, err := c.rpc.Status(ctx, &agentpb.StatusRequest{KnownFormat: uint32(format.Newest)})
	if err != nil {
		return Status{}, err
	}
	status := Status{CapacityBytes: m.GetCapacityBytes(), FreeBytes: m.GetFreeBytes(), KeptFreeBytes: m.GetKeptFreeBytes()}
	copy(status.Disk[:], m.GetDiskId())
	status.Shards = slices.Grow(status.Shards, len(m.GetShards()))
	reports, err := c.reports.decode(m.GetShards())
	if err != nil {
		return Status{}, err
	}
	for i, shard := range m.GetShards() {
		report := reports[i]
		state := &report.State
		status.Shards = append(status.Shards, ShardStatus{
			Volume: state.Volume, Shard: state.Shard, SizeBytes: state.Root.SizeBytes, FormatVersion: int(state.Root.Format),
			StoredBytes: shard.GetStoredBytes(), MissingBytes: shard.GetMissingBytes(), DamagedSegments: int(shard.GetDamagedSegments()),
			UnmendableBytes: format.HoleBytes(report.Holes), RetryDue: shard.GetHolesDue(),
			Epoch: state.Granted.Epoch, Attached: report.Attached,
			Scrubbed: time.Unix(state.ScrubbedUnix, 0), Scrubbing: shard.GetScrubbing(),
			Repair: repairStatus(shard.GetRepair()), EarlierRepair: repairStatus(shard.GetEarlierRepair()), report: report,
		})
	}
	status.takeTroubles(m)
	status.takeStaged(m)
	return status, nil
}

func repairStatus(m *agentpb.RepairReport) *RepairStatus {
	if m == nil {
		return nil
	}
	projected, decoded, copied := m.GetProjectedBytes(), m.GetDecodedBytes(), m.GetCopiedBytes()
	s := &RepairStatus{
		Running: m.GetRunning(), Error: m.GetError(), Source: m.GetSource(), Started: time.Unix(0, m.GetStartedUnixNano()),
		BytesRebuilt: projected + decoded + copied, BytesDecoded: decoded, BytesTransferred: m.GetTransferredBytes(),
		TriedSources: strings.Join(m.GetTriedSources(), " "), ForBalance: m.GetForBalance(),
	}
	if !s.Running {
		s.Finished = time.Unix(0, m.GetFinishedUnixNano())
	}
	switch max(projected, decoded, copied) {
	case 0:
	case decoded:
		s.Method = MethodDecode
	case projected:
		s.Method = MethodMSR
	default:
		s.Method = MethodCopy
	}
	return s
}

// Create makes the empty shard of a new volume, and may be repeated. It must not be called once the
// volume has been attached: the shard would claim that nothing was ever written. Use [Client.Repair].
func (c *Client) Create(ctx context.Context, v Volume, shard int, sizeBytes int64) error {
	if err := checkShard(v, shard); err != nil {
		return err
	}
	_, err := c.rpc.Create(ctx, &agentpb.CreateRequest{
		VolumeId: v.ID[:], Volume: format.EncodeVolume(v), Shard: uint32(shard), SizeBytes: sizeBytes,
	})
	return err
}

// Repair starts to rebuild what the agent lacks of a shard, or redirects the repair that is running.
// It returns once the agent has the shard, however empty; [Client.Status] then shows the progress. It
// needs k other shards, and works whether or not the volume is attached.
func (c *Client) Repair(ctx context.Context, r RepairRequest) error {
	if err := checkShard(r.Volume, r.Shard); err != nil {
		return err
	}
	_, err := c.rpc.Repair(ctx, &agentpb.RepairRequest{
		VolumeId: r.Volume.ID[:], Volume: format.EncodeVolume(r.Volume), Shard: uint32(r.Shard),
		Agents: r.Agents, Source: r.Source, MinEpoch: r.MinEpoch, BytesPerSecond: r.BytesPerSecond,
	})
	return err
}

// Scrub starts to check every stored byte of the agent's shard of a volume.
func (c *Client) Scrub(ctx context.Context, id VolumeID) error {
	_, err := c.rpc.Scrub(ctx, &agentpb.ScrubRequest{VolumeId: id[:]})
	return err
}

// Delete frees the agent's shard of a volume, or its staged copy, if it has one.
func (c *Client) Delete(ctx context.Context, id VolumeID) error {
	_, err := c.rpc.Delete(ctx, &agentpb.DeleteRequest{VolumeId: id[:]})
	return err
}

func checkShard(v Volume, shard int) error {
	if err := v.Validate(); err != nil {
		return err
	}
	if shard < 0 || shard >= v.Shards() {
		return fmt.Errorf("volume %s has shards 0 to %d, not %d", v.Name, v.Shards()-1, shard)
	}
	return nil
}
