package controllers

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/engine/pod"
	"github.com/codedvolume/codedvolume/internal/engine/recode"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/transport/addressee"
	"github.com/codedvolume/codedvolume/internal/transport/pki"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

var quiet = slog.New(slog.DiscardHandler)

// kubelet stands in for every node's kubelet, and for the controllers that bind and release
// claims. It runs real agents on loopback and real logs, with the certificates in their Secrets.
type kubelet struct {
	dir  string
	port int32
	// pause is the time between looks at the API server.
	pause time.Duration
	// bindsNothing leaves claims alone.
	bindsNothing bool
	// only has the labels of the pods that it looks at, and serverOptions are added to each agent's.
	only          client.MatchingLabels
	serverOptions []grpc.ServerOption

	mu        sync.Mutex
	down      map[string]bool // by node
	processes map[types.UID]*process
	started   int
	// paused keeps new agents from starting.
	paused bool
	// repairRate limits new agents, in bytes a second.
	repairRate int64
	// maxFormat holds new agents at a format version.
	maxFormat int
	// noStaging has new agents say that they cannot stage a copy, like those of release 0.1.0.
	noStaging bool
	// staleKeys keeps the passphrases of running engines as they are.
	staleKeys atomic.Bool
	// engineLog has what all engines have logged.
	engineLog sharedLog
	// changes, unless nil, runs the engines of volumes that have their contents.
	changes *changes
}

// process is a running agent or engine.
type process struct {
	node string
	ip   string
	stop func()
	// orders are those that the engine was started with.
	orders handoff.Orders
	latest atomic.Pointer[handoff.Orders]
	agents []string
	wire   wire
	// keys is the engine's directory of passphrases, or "".
	keys pod.KeyDir
	// repository reaches the backup that it is restored from, and failure is set once that has failed.
	repository pod.RepositoryAccess
	failure    atomic.Pointer[error]
	// attached receives the engine's log once, which is then kept in volume.
	attached chan *volume.Volume
	volume   *volume.Volume
	// changing takes its place in an engine that can change the code.
	changing atomic.Pointer[recode.Volume]
}

func (k *kubelet) run(ctx context.Context) {
	for ctx.Err() == nil {
		// Whatever fails is tried again, and a lasting fault fails the test that waits for it.
		err := k.syncPods(ctx)
		if !k.bindsNothing {
			err = errors.Join(err, syncClaims(ctx))
		}
		if ignoreStale(err) != nil && ctx.Err() == nil {
			fmt.Fprintln(os.Stderr, "kubelet:", err)
		}
		time.Sleep(k.pause)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.stopWhere(func(types.UID, *process) bool { return true })
}

func (k *kubelet) stopWhere(match func(types.UID, *process) bool) {
	for uid, p := range k.processes {
		if match(uid, p) {
			p.stop()
			delete(k.processes, uid)
		}
	}
}

// setDown stops a node's agent and its kubelet, or starts them again. Its engines run on, as
// they would on a node that is only cut off.
func (k *kubelet) setDown(node string, down bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.down[node] = down
	k.stopWhere(func(_ types.UID, p *process) bool { return down && p.node == node && p.attached == nil })
}

func (k *kubelet) setPaused(paused bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.paused = paused
}

func (k *kubelet) setRepairRate(bytesPerSecond int64) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.repairRate = bytesPerSecond
}

func (k *kubelet) process(uid types.UID) *process {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.processes[uid]
}

func (k *kubelet) syncPods(ctx context.Context) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	var pods corev1.PodList
	if err := api.List(ctx, &pods, k.only); err != nil {
		return err
	}
	k.stopWhere(func(uid types.UID, p *process) bool {
		return !k.down[p.node] && !slices.ContainsFunc(pods.Items, func(pod corev1.Pod) bool {
			return pod.UID == uid && !deleting(&pod) && !podEnded(&pod)
		})
	})
	var failures error
	for i := range pods.Items {
		switch pod := &pods.Items[i]; {
		case k.down[pod.Spec.NodeName]:
		case deleting(pod):
			failures = errors.Join(failures, api.Delete(ctx, pod, client.GracePeriodSeconds(0), client.Preconditions{UID: &pod.UID}))
		case pod.Namespace == operatorNamespace && !podEnded(pod) && slices.Contains([]string{agentComponent, engineComponent}, pod.Labels[componentLabel]):
			failures = errors.Join(failures, k.syncPod(ctx, pod))
		}
	}
	return failures
}

func (k *kubelet) syncPod(ctx context.Context, pod *corev1.Pod) (err error) {
	isAgent, p := pod.Labels[componentLabel] == agentComponent, k.processes[pod.UID]
	if p == nil {
		if isAgent && (k.paused || k.lacksDir(pod)) {
			return nil
		}
		// Every process gets a new address, as a new sandbox would.
		k.started++
		if p, err = k.start(ctx, pod, fmt.Sprintf("127.77.%d.%d", k.started/250, 1+k.started%250)); err != nil {
			return reportLockout(ctx, pod, err)
		}
		k.processes[pod.UID] = p
	}
	if !isAgent {
		p.latest.Store(new(ordersOf(pod)))
		if !k.staleKeys.Load() {
			if err := mountKeys(ctx, pod, p.keys); err != nil {
				return err
			}
		}
		if failure := p.failure.Load(); failure != nil {
			return reportExit(ctx, pod, *failure)
		}
		select {
		case p.volume = <-p.attached:
		default:
		}
		if p.volume == nil && p.changing.Load() == nil {
			return nil
		}
		if agents := p.latest.Load().Addresses(); p.volume != nil && !slices.Equal(agents, p.agents) {
			p.agents = agents
			p.volume.SetAgents(agents)
		}
	}
	if pod.Status.PodIP == p.ip {
		return nil
	}
	pod.Status.Phase, pod.Status.PodIP, pod.Status.PodIPs = corev1.PodRunning, p.ip, nil
	if lockedOut(pod) {
		pod.Status.ContainerStatuses = nil
	}
	pod.Status.Conditions = []corev1.PodCondition{{Type: corev1.PodReady, Status: corev1.ConditionTrue}}
	return api.Status().Update(ctx, pod)
}

func (k *kubelet) start(ctx context.Context, pod *corev1.Pod, ip string) (*process, error) {
	mounted := map[string]*pki.Credentials{}
	for _, v := range pod.Spec.Volumes {
		if v.Secret == nil || !strings.HasSuffix(v.Name, "tls") {
			continue
		}
		var secret corev1.Secret
		if err := api.Get(ctx, client.ObjectKey{Namespace: pod.Namespace, Name: v.Secret.SecretName}, &secret); err != nil {
			return nil, err
		}
		mounted[v.Name] = pki.NewCredentials(func() (pki.Bundle, error) {
			return pki.Bundle{CA: secret.Data[pki.CAFile], Cert: secret.Data[pki.CertFile], Key: secret.Data[pki.KeyFile]}, nil
		})
	}
	p := &process{node: pod.Spec.NodeName, ip: ip}
	if pod.Labels[componentLabel] == agentComponent {
		return p, k.startAgent(ctx, p, mounted["tls"], pod)
	}
	p.keys = k.keyDirOf(pod)
	if err := mountKeys(ctx, pod, p.keys); err != nil {
		return nil, err
	}
	if err := k.mountRepository(ctx, pod, &p.repository); err != nil {
		return nil, err
	}
	return p, k.startEngine(ctx, p, ordersOf(pod), mounted["tls"], mounted["source-tls"], k.engineLog.logger())
}

func (k *kubelet) startAgent(ctx context.Context, p *process, credentials *pki.Credentials, pod *corev1.Pod) error {
	dir, lastDisk := k.dirOf(agentPlace(pod)), pod.Annotations[lastDiskAnnotation]
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	server, err := agent.Open(dir, agent.Config{
		Logger: quiet, RepairBytesPerSecond: k.repairRate, DialOptions: credentials.DialOptions(), LastDisk: lastDisk, MaxFormatVersion: k.maxFormat,
	})
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", net.JoinHostPort(p.ip, strconv.Itoa(int(k.port))))
	if err != nil {
		return errors.Join(err, server.Close())
	}
	ctx, cancel := context.WithCancel(ctx)
	options := append(credentials.ServerOptions(), addressee.ServerOption(string(addresseeOf(pod))))
	if k.noStaging {
		options = append(options, grpc.ChainUnaryInterceptor(hideStaging))
	}
	options = append(options, k.serverOptions...)
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(ctx, listener, options...) })
	p.stop = func() {
		cancel()
		serving.Wait()
		_ = server.Close()
	}
	return nil
}

func (k *kubelet) startEngine(ctx context.Context, p *process, o handoff.Orders, credentials, reader *pki.Credentials, logger *slog.Logger) error {
	info, err := pod.Describe(&o.Volume)
	if err != nil {
		return err
	}
	passphrases, err := p.keys.Passphrases(&o.Volume)
	if err != nil {
		return err
	}
	p.orders, p.agents, p.attached = o, o.Addresses(), make(chan *volume.Volume, 1)
	p.latest.Store(&o)
	config := volume.Config{
		Volume: info, MinEpoch: o.MinEpoch, MaxEpoch: o.MaxEpoch, Passphrases: passphrases, Logger: logger,
		// An agent may move while the engine attaches.
		CurrentAgents: func() []string { return p.latest.Load().Addresses() },
		DialOptions:   append(credentials.DialOptions(), grpc.WithContextDialer(p.wire.dial)),
	}
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	running.Go(func() {
		if k.changes != nil && o.Source == nil && o.Backup == nil {
			k.changes.runEngine(ctx, p, config)
			return
		}
		vol, err := volume.Attach(ctx, config)
		if err != nil {
			return
		}
		if o.Source != nil {
			if err = pod.Restore(ctx, vol, p.latest.Load, reader.DialOptions(), p.keys, logger); err == nil {
				err = vol.MarkCopying(ctx, false)
			}
		} else if o.Backup != nil {
			if err = pod.RestoreBackup(ctx, vol, *o.Backup, o.SizeBytes, p.repository, logger); err == nil {
				err = vol.MarkCopying(ctx, false)
			} else {
				defer p.failure.Store(&err)
			}
		}
		if err == nil {
			p.attached <- vol
			running.Go(func() { pod.KeepPassphrase(ctx, vol, p.latest.Load, p.keys, logger) })
			pod.KeepSnapshots(ctx, vol, p.latest.Load, logger)
		}
		closing, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		_ = vol.Close(closing)
	})
	p.stop = func() {
		cancel()
		running.Wait()
	}
	return nil
}

func ordersOf(pod *corev1.Pod) (orders handoff.Orders) {
	if err := json.Unmarshal([]byte(pod.Annotations[ordersAnnotation]), &orders); err != nil {
		panic(err)
	}
	return orders
}

// syncClaims binds a claim to the PV that names it, and lets a deleted one go with its last pod.
func syncClaims(ctx context.Context) error {
	var claims corev1.PersistentVolumeClaimList
	failures := api.List(ctx, &claims)
	for i := range claims.Items {
		switch claim := &claims.Items[i]; {
		case deleting(claim):
			var pods corev1.PodList
			if err := api.List(ctx, &pods, client.InNamespace(claim.Namespace)); err != nil {
				return err
			}
			if !slices.ContainsFunc(pods.Items, func(pod corev1.Pod) bool { return slices.Contains(claimsOf(&pod), claim.Name) }) {
				claim.Finalizers = nil
				failures = errors.Join(failures, api.Update(ctx, claim))
			}
		case claim.Spec.VolumeName != "" && claim.Status.Phase != corev1.ClaimBound:
			failures = errors.Join(failures, bind(ctx, claim))
		}
	}
	return failures
}

func bind(ctx context.Context, claim *corev1.PersistentVolumeClaim) error {
	pv, err := find(ctx, api, "", claim.Spec.VolumeName, &corev1.PersistentVolume{})
	if pv == nil || pv.Spec.ClaimRef.Name != claim.Name || pv.Spec.ClaimRef.UID != "" && pv.Spec.ClaimRef.UID != claim.UID {
		return err
	}
	pv.Spec.ClaimRef.UID = claim.UID
	if err := api.Update(ctx, pv); err != nil {
		return err
	}
	claim.Status.Phase = corev1.ClaimBound
	return api.Status().Update(ctx, claim)
}
