package agent

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"
	"google.golang.org/grpc"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/codedvolume/codedvolume/internal/agent/shardstore"
	"github.com/codedvolume/codedvolume/internal/agent/vfs"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

const (
	defaultScrubBytesPerSecond = 32 << 20
	defaultScrubInterval       = 7 * 24 * time.Hour

	// These bound the memory of repairs, and of the reads and projections being served.
	concurrentRebuilds = 4
	servingBytes       = 32 << 20
)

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
}

// Server keeps the shards of one directory.
type Server struct {
	service *service
	lock    io.Closer
}

// service implements the gRPC interface.
type service struct {
	agentpb.UnimplementedAgentServer

	store *shardstore.Store
	dial  peer.Dialer
	log   *slog.Logger

	ctx        context.Context //nolint:containedctx // The life of repairs and scrubs.
	stop       context.CancelFunc
	background sync.WaitGroup

	repairRate, yieldingRate *rate.Limiter
	demand                   demand
	rebuilds                 *semaphore.Weighted
	serving                  *semaphore.Weighted
	scrubber                 *scrubber

	mu      sync.Mutex
	repairs map[VolumeID]*repair
	writers map[VolumeID]*writers
	// reopening is set during an attempt of reopenShards, and reopened is when the last one ended.
	reopening bool
	reopened  time.Time
}

// Open returns the server of a directory, which it creates if need be and locks.
func Open(dir string, c Config) (*Server, error) {
	lock, err := vfs.Dir(dir).Lock()
	if err != nil {
		return nil, err
	}
	s, err := New(vfs.Dir(dir), peer.GRPC(c.DialOptions...), c)
	if err != nil {
		_ = lock.Close() // It holds no data.
		return nil, fmt.Errorf("open %s: %w", dir, err)
	}
	s.lock = lock
	return s, nil
}

// New is [Open] on another disk and network. Its parameters' types are internal: it exists for this
// module's simulator.
func New(fsys vfs.FS, dial peer.Dialer, c Config) (*Server, error) {
	log := cmp.Or(c.Logger, slog.Default())
	store, err := shardstore.Open(fsys, log)
	if err != nil {
		return nil, err
	}
	s := &service{
		store: store, dial: dial, log: log,
		repairRate:   newLimiter(c.RepairBytesPerSecond),
		yieldingRate: newLimiter(yieldingBytesPerSecond),
		rebuilds:     semaphore.NewWeighted(concurrentRebuilds),
		serving:      semaphore.NewWeighted(servingBytes),
		scrubber:     newScrubber(store, log, c),
		repairs:      map[VolumeID]*repair{},
		writers:      map[VolumeID]*writers{},
	}
	s.ctx, s.stop = context.WithCancel(context.Background())
	s.background.Go(func() { s.scrubber.run(s.ctx) })
	return &Server{service: s}, nil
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
	s.service.background.Wait()
	s.service.store.Close()
	if s.lock == nil {
		return nil
	}
	return s.lock.Close()
}

const limiterBurstBytes = 1 << 20

func newLimiter(bytesPerSecond int64) *rate.Limiter {
	return rate.NewLimiter(limit(bytesPerSecond), limiterBurstBytes)
}

func limit(bytesPerSecond int64) rate.Limit {
	if bytesPerSecond <= 0 {
		return rate.Inf
	}
	return rate.Limit(bytesPerSecond)
}

func isLimit(limiter *rate.Limiter) bool { return limiter.Limit() != rate.Inf }

// pace waits until a limiter allows so many bytes.
func pace(ctx context.Context, limiter *rate.Limiter, bytes int) error {
	for ; bytes > 0; bytes -= limiterBurstBytes {
		if err := limiter.WaitN(ctx, min(bytes, limiterBurstBytes)); err != nil {
			return err
		}
	}
	return nil
}
