package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
	"google.golang.org/grpc"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/codedvolume/codedvolume/internal/agent/datadir"
	"github.com/codedvolume/codedvolume/internal/agent/diskwatch"
	"github.com/codedvolume/codedvolume/internal/agent/pacing"
	"github.com/codedvolume/codedvolume/internal/agent/repair"
	"github.com/codedvolume/codedvolume/internal/agent/scrub"
	"github.com/codedvolume/codedvolume/internal/agent/shardstore"
	"github.com/codedvolume/codedvolume/internal/agent/turns"
	"github.com/codedvolume/codedvolume/internal/agent/vfs"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// servingBytes bounds the memory of the reads and projections being served.
const servingBytes = 32 << 20

// Config tunes a server. The zero value is usable, except that repairs need DialOptions.
type Config struct {
	Logger *slog.Logger
	// DialOptions carry the credentials with which the agent calls others.
	DialOptions []grpc.DialOption
	// RepairBytesPerSecond limits the traffic of all repairs together. With no limit here or in its request,
	// a repair yields to engines while they keep its agents busy.
	RepairBytesPerSecond int64
	// ScrubBytesPerSecond limits the reads of scrubs. Zero means 32 MiB.
	ScrubBytesPerSecond int64
	// ScrubInterval is the time between scrubs of a shard. Zero means a week.
	ScrubInterval time.Duration
	// MaxFormatVersion keeps the volumes that have a shard here from rising past a format version, so that
	// an older build can still take over. Zero means the newest. It never lowers a volume's version.
	MaxFormatVersion int
	// KeepFree is how much of its filesystem the agent leaves free for others. It counts as full before that.
	KeepFree KeepFree
	// LastDisk is the [Status.Disk] and the [Status.PathOnDisk] that the directory last had, joined by a
	// colon. By that, [Open] tells a disk that is not mounted from one that was wiped.
	LastDisk string
	// StateDir, if set, is where the agent itself notes what LastDisk would say. It must be on another disk.
	StateDir string
}

// Server keeps the shards of one directory.
type Server struct{ service *service }

// service implements the gRPC interface.
type service struct {
	agentpb.UnimplementedAgentServer

	store *shardstore.Store
	log   *slog.Logger
	// maxFormat is the newest format version that the agent lets a volume rise to.
	maxFormat format.Version
	keepFree  KeepFree

	// disk is what the store is on. dir is nil unless that is a directory of the operating system.
	disk                   *diskwatch.Disk
	dir                    *datadir.Dir
	looker                 looker
	pathOnDisk, filesystem atomic.Pointer[string]
	// serves is set once Open has succeeded.
	serves bool

	ctx        context.Context //nolint:containedctx // The life of the work in the background.
	stop       context.CancelFunc
	background sync.WaitGroup

	demand   pacing.Demand
	serving  *semaphore.Weighted
	repairs  *repair.Runner
	scrubber *scrub.Scrubber

	mu      sync.Mutex
	writers map[VolumeID]*writers
	// reopening is set during an attempt of reopenShards, and reopened is when the last one ended.
	reopening bool
	reopened  time.Time
}

// Open returns the server of a directory, which it creates if need be and locks. If the directory's disk is
// not mounted, the server changes nothing, and fails every call until it is.
func Open(dir string, c Config) (*Server, error) {
	last, err := datadir.ParseHome(c.LastDisk)
	if err != nil {
		return nil, fmt.Errorf("the last disk: %w", err)
	}
	pinned, err := datadir.New(dir, last, c.StateDir)
	if err != nil {
		return nil, err
	}
	s, err := newService(pinned, peer.GRPC(c.DialOptions...), c)
	if err != nil {
		return nil, err
	}
	s.dir = pinned
	if err := s.followDisk(true); err != nil && !errors.Is(err, datadir.ErrMissing) {
		return nil, errors.Join(fmt.Errorf("open %s: %w", dir, err), (&Server{s}).Close())
	}
	s.serves = true
	s.background.Go(s.keepFollowing)
	return s.start(), nil
}

// New is [Open] on another disk and network. Its parameters' types are internal: it exists for this
// module's simulator.
func New(fsys vfs.FS, dial peer.Dialer, c Config) (*Server, error) {
	s, err := newService(fsys, dial, c)
	if err != nil {
		return nil, err
	}
	if err := s.store.Switch(s.ctx, func() error { return nil }); err != nil {
		return nil, errors.Join(err, (&Server{s}).Close())
	}
	return s.start(), nil
}

// newService returns one whose store has no directory yet.
func newService(fsys vfs.FS, dial peer.Dialer, c Config) (*service, error) {
	if c.MaxFormatVersion < 0 || c.MaxFormatVersion > int(format.Newest) {
		return nil, fmt.Errorf("this build knows format versions %d to %d, and not %d", format.V1, format.Newest, c.MaxFormatVersion)
	}
	log, disk := cmp.Or(c.Logger, slog.Default()), diskwatch.New(fsys)
	store := shardstore.Await(turns.Share(disk), log)
	s := &service{
		store: store, log: log, keepFree: c.KeepFree, maxFormat: cmp.Or(format.Version(c.MaxFormatVersion), format.Newest),
		serving: semaphore.NewWeighted(servingBytes), scrubber: scrub.New(store, log, c.ScrubInterval, c.ScrubBytesPerSecond),
		writers: map[VolumeID]*writers{}, disk: disk, looker: looker{turn: make(chan struct{}, 1)},
	}
	s.pathOnDisk.Store(new(""))
	s.filesystem.Store(new(""))
	s.repairs = repair.NewRunner(repair.Agent{
		Store: store, Dial: dial, Log: log, Demand: &s.demand, BytesPerSecond: c.RepairBytesPerSecond,
		Report: func(shard *shardstore.Shard) *agentpb.ShardReport { return s.report(shard, briefly) },
		Full:   func() bool { return s.space() == agentpb.Space_SPACE_EXHAUSTED },
		Low:    func() bool { return s.space() >= agentpb.Space_SPACE_LOW },
	})
	s.ctx, s.stop = context.WithCancel(context.Background())
	return s, nil
}

func (s *service) start() *Server {
	s.background.Go(func() { s.scrubber.Run(s.ctx) })
	s.background.Go(s.keepProbing)
	s.background.Go(s.keepLogging)
	return &Server{s}
}

// Register adds the agent's service to a gRPC server. [Server.Serve] is the usual way.
func (s *Server) Register(r grpc.ServiceRegistrar) { agentpb.RegisterAgentServer(r, s.service) }

// Serve answers calls, and the standard health check, until ctx ends.
func (s *Server) Serve(ctx context.Context, listener net.Listener, options ...grpc.ServerOption) error {
	server := grpc.NewServer(append(peer.ServerOptions(), options...)...)
	s.Register(server)
	grpc_health_v1.RegisterHealthServer(server, health.NewServer())
	defer context.AfterFunc(ctx, server.Stop)()
	if err := server.Serve(listener); ctx.Err() == nil {
		return err
	}
	return nil
}

// Close stops repairs and scrubs, and releases the directory.
func (s *Server) Close() error {
	s.service.mu.Lock()
	s.service.stop()
	s.service.mu.Unlock()
	s.service.repairs.Close()
	s.service.background.Wait()
	s.service.store.Close()
	if s.service.dir != nil {
		s.service.dir.Pin(nil)
	}
	return nil
}
