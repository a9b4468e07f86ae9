package recode_test

import (
	"bytes"
	"context"
	"log/slog"
	"net"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/agent/vfs"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/keys"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
	"github.com/codedvolume/codedvolume/internal/transport/pki"
	"github.com/codedvolume/codedvolume/pkg/agent"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

const (
	block     = format.BlockBytes
	sizeBytes = 2 << 20
)

var (
	twoOne  = msrcode.Params{K: 2, R: 1, Construction: msrcode.ReedSolomon}
	twoTwo  = msrcode.Params{K: 2, R: 2, Construction: msrcode.ReedSolomon}
	fourTwo = msrcode.Params{K: 4, R: 2}

	smallLog = volume.Tuning{RecordBytes: 64 << 10, SegmentBytes: 1 << 20, ReplayBytes: 256 << 10, SlackBytes: 512 << 10, WeakWrapping: true}
)

// fixture is a volume on real agents, which serve real directories on loopback, beside what it should hold. The test
// is its manager.
type fixture struct {
	*testing.T
	ctx    context.Context
	logger *slog.Logger
	nodes  [9]*node
	// first is the volume's first log.
	first       *log
	passphrases []keys.Passphrase
	model       model

	agents, admin *pki.Credentials
}

// node is an agent whose disk can be made to look full.
type node struct {
	vfs.FS
	dir     string
	full    atomic.Bool
	address atomic.Pointer[string]
	client  *agent.Client
	stop    func()
}

func (n *node) Space() (capacityBytes, freeBytes int64, err error) {
	if n.full.Load() {
		return 1 << 30, 8 << 20, nil
	}
	return 1 << 30, 1 << 30, nil
}

// log is one of the volume's, and the node of each shard.
type log struct {
	format.Volume
	nodes []int
}

// newFixture creates a volume on the first nodes. Of first, it takes the code and the sector size.
func newFixture(t *testing.T, first format.Volume, passphrases ...keys.Passphrase) *fixture {
	t.Helper()
	t.Parallel()
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	t.Cleanup(cancel)
	f := &fixture{T: t, ctx: ctx, logger: slog.New(slog.NewTextHandler(t.Output(), nil)), passphrases: passphrases}
	f.model.want = make([]byte, sizeBytes)
	authority, err := pki.NewAuthority()
	f.must(err)
	issue := func(role pki.Role) *pki.Credentials {
		bundle, err := authority.Issue(pki.Identity{Role: role}, time.Hour)
		return pki.NewCredentials(func() (pki.Bundle, error) { return bundle, err })
	}
	f.agents, f.admin = issue(pki.RoleAgent), issue(pki.RoleAdmin)
	for i := range f.nodes {
		f.useDir(i, t.TempDir())
	}
	t.Cleanup(func() { f.stop(0, 1, 2, 3, 4, 5, 6, 7, 8) })
	first.ID, first.Name, first.Encrypted = format.NewVolumeID(), "data", len(passphrases) > 0
	f.first = f.create(first, 0)
	return f
}

// useDir gives a node that is not running another disk.
func (f *fixture) useDir(i int, dir string) { f.nodes[i] = &node{FS: vfs.Dir(dir), dir: dir} }

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) start(i int) {
	f.Helper()
	n := f.nodes[i]
	if n.stop != nil {
		return
	}
	server, err := agent.New(n, peer.GRPC(f.agents.DialOptions()...), agent.Config{Logger: f.logger.With("node", i)})
	f.must(err)
	listener, err := new(net.ListenConfig).Listen(f.ctx, "tcp", "127.0.0.1:0")
	f.must(err)
	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error)
	go func() { served <- server.Serve(ctx, listener, f.agents.ServerOptions()...) }()
	n.client, err = agent.Dial(listener.Addr().String(), f.admin.DialOptions()...)
	f.must(err)
	n.address.Store(new(listener.Addr().String()))
	n.stop = func() {
		n.address.Store(nil)
		cancel()
		f.must(<-served)
		f.must(server.Close())
		f.must(n.client.Close())
	}
}

func (f *fixture) stop(nodes ...int) {
	for _, i := range nodes {
		if n := f.nodes[i]; n.stop != nil {
			n.stop()
			n.stop = nil
		}
	}
}

// create makes a log's shards on the nodes from one on.
func (f *fixture) create(info format.Volume, firstNode int) *log {
	f.Helper()
	info, _, err := format.Resolve(info)
	f.must(err)
	l := &log{Volume: info}
	for shard := range info.Shards() {
		l.nodes = append(l.nodes, firstNode+shard)
		f.start(firstNode + shard)
		f.must(f.nodes[firstNode+shard].client.Create(f.ctx, info, shard, sizeBytes))
	}
	return l
}

// later creates a later log.
func (f *fixture) later(revision uint32, code msrcode.Params, firstNode int) *log {
	f.Helper()
	info := f.first.Volume
	info.ID, info.Origin, info.Revision, info.Code, info.MinWriteShards = format.NewLogID(info.ID), info.ID, revision, code, 0
	return f.create(info, firstNode)
}

func (f *fixture) free(l *log) {
	f.Helper()
	for _, i := range l.nodes {
		f.must(f.nodes[i].client.Delete(f.ctx, l.ID))
	}
}

func (f *fixture) addresses(l *log) []string {
	addresses := make([]string, len(l.nodes))
	for shard, i := range l.nodes {
		if address := f.nodes[i].address.Load(); address != nil {
			addresses[shard] = *address
		}
	}
	return addresses
}

// config is for a reader that is no engine.
func (f *fixture) config(l *log) volume.Config {
	return volume.Config{
		Volume: l.Volume, Agents: f.addresses(l), Passphrases: f.passphrases, DialOptions: f.admin.DialOptions(), Logger: f.logger, Tuning: smallLog,
	}
}

func (f *fixture) statuses(l *log) []*agent.ShardStatus {
	f.Helper()
	statuses := make([]*agent.ShardStatus, len(l.nodes))
	for shard, i := range l.nodes {
		if f.nodes[i].stop == nil {
			continue
		}
		status, err := f.nodes[i].client.Status(f.ctx)
		f.must(err)
		if i := slices.IndexFunc(status.Shards, func(s agent.ShardStatus) bool { return s.Volume.ID == l.ID }); i >= 0 {
			statuses[shard] = &status.Shards[i]
		}
	}
	return statuses
}

func (f *fixture) succeeded(l *log) bool {
	return slices.ContainsFunc(f.statuses(l), func(s *agent.ShardStatus) bool { return s != nil && s.Succeeded() })
}

func (f *fixture) eventually(what string, holds func() bool) {
	f.Helper()
	for !holds() {
		if f.ctx.Err() != nil {
			f.Fatalf("it never came about that %s", what)
		}
		time.Sleep(10 * time.Millisecond)
	}
}

func (f *fixture) passphrase(text string) keys.Passphrase {
	p, err := keys.ParsePassphrase([]byte(text))
	f.must(err)
	return p
}

func (f *fixture) compare(what string, got, want []byte) {
	f.Helper()
	if len(got) != len(want) {
		f.Fatalf("%s has %d bytes, not %d", what, len(got), len(want))
	}
	for at := 0; at < len(want); at += block {
		if !bytes.Equal(got[at:][:block], want[at:][:block]) {
			f.Fatalf("block %d of %s is wrong", at/block, what)
		}
	}
}

// relay is one engine's network to one shard.
type relay struct {
	listener net.Listener
	// While frozen is set it carries nothing. Once cut is, it never does again.
	frozen, cut atomic.Bool
	// slow limits it to about 1 MB/s.
	slow     atomic.Bool
	carriers sync.WaitGroup
}

func (f *fixture) newRelay(to *node) *relay {
	listener, err := new(net.ListenConfig).Listen(f.ctx, "tcp", "127.0.0.1:0")
	f.must(err)
	r := &relay{listener: listener}
	r.carriers.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			var far net.Conn
			if address := to.address.Load(); address != nil && !r.cut.Load() {
				far, _ = new(net.Dialer).DialContext(f.ctx, "tcp", *address)
			}
			if far == nil {
				_ = near.Close()
				continue
			}
			go r.carry(near, far)
			go r.carry(far, near)
		}
	})
	f.Cleanup(func() {
		r.cut.Store(true)
		_ = listener.Close()
		r.carriers.Wait()
	})
	return r
}

func (r *relay) carry(from, to net.Conn) {
	defer from.Close()
	defer to.Close()
	buffer := make([]byte, 32<<10)
	for {
		n, err := from.Read(buffer)
		for r.frozen.Load() && !r.cut.Load() {
			time.Sleep(5 * time.Millisecond)
		}
		if r.slow.Load() {
			time.Sleep(time.Duration(n) * time.Microsecond)
		}
		if err != nil || r.cut.Load() {
			return
		}
		if _, err := to.Write(buffer[:n]); err != nil {
			return
		}
	}
}

// describe is the manager's description of a log, with agents that relays stand for.
func describe(l *log, relays []*relay) handoff.Volume {
	v := handoff.Volume{
		VolumeID: format.Identity(l.Volume).String(), Name: l.Name, K: l.Code.K, R: l.Code.R, Construction: l.Code.Construction,
		ParityRepair: l.Code.ParityRepair, MinWriteShards: l.MinWriteShards, SectorBytes: l.SectorBytes, Encrypted: l.Encrypted, Revision: l.Revision,
	}
	if l.Revision > 0 {
		v.LogID = l.ID.String()
	}
	for shard, r := range relays {
		v.Agents = append(v.Agents, handoff.Agent{Node: strconv.Itoa(l.nodes[shard]), Address: r.listener.Addr().String()})
	}
	return v
}
