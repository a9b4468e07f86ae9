package csi

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/engine/pod"
	"github.com/codedvolume/codedvolume/pkg/agent"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

const (
	ordersVariable = "CODEDVOLUME_TEST_ORDERS"
	patience       = 90 * time.Second
)

var plaintext = []grpc.DialOption{grpc.WithTransportCredentials(insecure.NewCredentials())}

// TestMain doubles as the engine, which the tests run as a process so that they can kill it.
func TestMain(m *testing.M) {
	orders := os.Getenv(ordersVariable)
	if orders == "" {
		if os.Geteuid() != 0 {
			fmt.Fprintln(os.Stderr, "these tests mount filesystems, and need root, FUSE and loop devices")
			os.Exit(1)
		}
		os.Exit(m.Run())
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	err := pod.Run(ctx, pod.Config{
		OrdersFile: orders, Tag: rand.Text(), DeviceDir: filepath.Dir(orders), Keys: pod.KeyDir(filepath.Dir(orders)), AbandonAfter: time.Second,
		Repository:  pod.RepositoryAccess{SecretDir: filepath.Join(filepath.Dir(orders), "repository")},
		DialOptions: plaintext, SourceDialOptions: plaintext, Logger: slog.Default(), Ready: func() error { return nil },
	})
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "engine:", err)
		os.Exit(1)
	}
}

// rig is one node with a 2+1 volume, whose agents run in the test.
type rig struct {
	*testing.T

	node       *Node
	dir        string
	access     *csi.VolumeCapability
	orders     handoff.Orders
	agentDirs  []string
	stopAgents []func()
	engine     *exec.Cmd
}

func mountAccess() *csi.VolumeCapability {
	return &csi.VolumeCapability{
		AccessType: &csi.VolumeCapability_Mount{Mount: &csi.VolumeCapability_MountVolume{}},
		AccessMode: &csi.VolumeCapability_AccessMode{Mode: csi.VolumeCapability_AccessMode_SINGLE_NODE_WRITER},
	}
}

func blockAccess() *csi.VolumeCapability {
	c := mountAccess()
	c.AccessType = &csi.VolumeCapability_Block{Block: &csi.VolumeCapability_BlockVolume{}}
	return c
}

// newRig makes a volume that has never been handed out. An empty fsType makes a raw one.
func newRig(t *testing.T, fsType string) *rig { return newRigOf(t, fsType, agent.Volume{}) }

// newRigOf takes a volume that has yet to get its ID, its name and its code.
func newRigOf(t *testing.T, fsType string, volume agent.Volume) *rig {
	volume.ID, volume.Name, volume.Code = agent.NewVolumeID(), "test", msrcode.Params{K: 2, R: 1, Construction: msrcode.ReedSolomon}
	r := &rig{T: t, dir: t.TempDir(), access: mountAccess(), stopAgents: make([]func(), 3), orders: handoff.Orders{
		Volume: handoff.Volume{
			VolumeID: volume.ID.String(), Name: volume.Name, K: 2, R: 1, Construction: msrcode.ReedSolomon, Agents: make([]handoff.Agent, 3),
			Encrypted: volume.Encrypted,
		},
		FSType: fsType, Format: fsType != "", SizeBytes: 320 << 20,
	}}
	if fsType == "" {
		r.access = blockAccess()
	}
	r.node = NewNode("node", r.dir)
	for shard := range 3 {
		r.agentDirs = append(r.agentDirs, t.TempDir())
		r.startAgent(shard)
		client, err := agent.Dial(r.orders.Agents[shard].Address, plaintext...)
		r.must(err)
		r.must(client.Create(t.Context(), volume, shard, r.orders.SizeBytes))
		r.must(client.Close())
	}
	t.Cleanup(func() {
		r.killEngine()
		paths, _ := filepath.Glob(r.path("*"))
		for _, path := range paths {
			_ = syscall.Unmount(path, 0)
		}
		for _, stop := range r.stopAgents {
			stop()
		}
	})
	return r
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) path(names ...string) string { return filepath.Join(r.dir, filepath.Join(names...)) }

// startAgent starts it at a new address.
func (r *rig) startAgent(shard int) {
	server, err := agent.Open(r.agentDirs[shard], agent.Config{Logger: slog.New(slog.DiscardHandler), DialOptions: plaintext})
	r.must(err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	r.must(err)
	ctx, cancel := context.WithCancel(context.Background())
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(ctx, listener) })
	r.stopAgents[shard] = sync.OnceFunc(func() {
		cancel()
		serving.Wait()
		_ = server.Close()
	})
	r.orders.Agents[shard] = handoff.Agent{Node: fmt.Sprint(shard), Address: listener.Addr().String()}
}

func (r *rig) sendOrders() {
	text, err := json.Marshal(r.orders)
	r.must(err)
	r.must(os.WriteFile(r.path("orders.new"), text, 0o600))
	r.must(os.Rename(r.path("orders.new"), r.path("orders")))
}

func (r *rig) startEngine(env ...string) {
	r.orders.MinEpoch, r.orders.MaxEpoch = r.orders.MaxEpoch+1, r.orders.MaxEpoch+100
	r.sendOrders()
	self, err := os.Executable()
	r.must(err)
	r.engine = exec.Command(self)
	r.engine.Env = append(append(os.Environ(), ordersVariable+"="+r.path("orders")), env...)
	r.engine.Stderr = r.Output()
	r.engine.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	// The signal comes when the parent thread ends, and growing an ext4 ends a thread. So the engine has its own.
	started, ended := make(chan error), make(chan struct{})
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		started <- r.engine.Start()
		<-ended
	}()
	r.Cleanup(func() { close(ended) })
	r.must(<-started)
}

func (r *rig) killEngine() {
	if r.engine != nil && r.engine.ProcessState == nil {
		_ = r.engine.Process.Kill()
		_ = r.engine.Wait()
	}
}

func (r *rig) stage(ctx context.Context) error {
	_, err := r.node.NodeStageVolume(ctx, &csi.NodeStageVolumeRequest{
		VolumeId: r.orders.VolumeID, StagingTargetPath: r.path("staging"), VolumeCapability: r.access,
	})
	return err
}

func (r *rig) publish(ctx context.Context, pod string, readOnly bool) error {
	_, err := r.node.NodePublishVolume(ctx, &csi.NodePublishVolumeRequest{
		VolumeId: r.orders.VolumeID, StagingTargetPath: r.path("staging"), TargetPath: r.path(pod),
		VolumeCapability: r.access, Readonly: readOnly,
	})
	return err
}

// use starts an engine, and gives the volume to a pod.
func (r *rig) use(pod string) {
	r.Helper()
	r.startEngine()
	r.must(r.stage(r.Context()))
	r.orders.Format = false
	r.must(r.publish(r.Context(), pod, false))
}

func (r *rig) release(pods ...string) {
	r.Helper()
	for _, pod := range pods {
		_, err := r.node.NodeUnpublishVolume(r.Context(), &csi.NodeUnpublishVolumeRequest{VolumeId: r.orders.VolumeID, TargetPath: r.path(pod)})
		r.must(err)
	}
	_, err := r.node.NodeUnstageVolume(r.Context(), &csi.NodeUnstageVolumeRequest{VolumeId: r.orders.VolumeID, StagingTargetPath: r.path("staging")})
	r.must(err)
}

func writeSynced(path, text string) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_SYNC, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	if _, err := file.WriteString(text); err != nil {
		return err
	}
	return file.Sync()
}

func (r *rig) expect(path, text string) {
	r.Helper()
	file, err := os.Open(path)
	r.must(err)
	defer file.Close()
	got := make([]byte, len(text))
	if _, err := file.Read(got); err != nil || string(got) != text {
		r.Fatalf("%s holds %q, %v; want %q", path, got, err, text)
	}
}

// within fails the test if f hangs.
func (r *rig) within(what string, f func() error) error {
	r.Helper()
	result := make(chan error, 1)
	go func() { result <- f() }()
	select {
	case err := <-result:
		return err
	case <-time.After(patience):
		r.Fatal(what + " hangs")
		return nil
	}
}
