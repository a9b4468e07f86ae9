package controllers

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/metrics"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/engine/pod"
)

// wire is an engine's network, which a test can cut.
type wire struct {
	mu    sync.Mutex
	cut   []string
	conns []net.Conn
}

func (w *wire) dial(ctx context.Context, address string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if slices.Contains(w.cut, address) {
		return nil, errors.Join(errors.New("the wire is cut"), conn.Close())
	}
	w.conns = append(w.conns, conn)
	return conn, nil
}

// cutFrom mends the way to every other address.
func (w *wire) cutFrom(addresses ...string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.cut = addresses
	for _, conn := range w.conns {
		if slices.Contains(addresses, conn.RemoteAddr().String()) {
			_ = conn.Close()
		}
	}
}

// plugin stands in for the CSI plugin of n0, which internal/csi tests against the kernel. It passes on the
// real engine's health, and adds the faults of devices, which these engines lack.
type plugin struct {
	*world

	mu     sync.Mutex
	silent bool
	faults map[types.UID]func(*handoff.Report)
}

func (p *plugin) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.silent {
		return // as the plugin of release 0.1.0 does
	}
	reports := handoff.Reports{}
	for _, tag := range r.URL.Query()[handoff.TagParameter] {
		p.kubelet.mu.Lock()
		if engine := p.kubelet.processes[types.UID(tag)]; engine != nil && engine.volume != nil {
			report := handoff.Report{Health: pod.HealthOf(engine.volume), NodeReaches: []int{0, 1, 2, 3}}
			if fault := p.faults[types.UID(tag)]; fault != nil {
				fault(&report)
			}
			reports[tag] = report
		}
		p.kubelet.mu.Unlock()
	}
	_ = json.NewEncoder(w).Encode(reports)
}

func (p *plugin) setSilent(silent bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.silent = silent
}

// inject changes the reports of the volume's present engine.
func (p *plugin) inject(v *v1alpha1.CodedVolume, fault func(*handoff.Report)) {
	uid := p.refresh(v).Attachment.PodUID
	p.mu.Lock()
	defer p.mu.Unlock()
	p.faults[uid] = fault
}

func filesystemIs(state handoff.FilesystemState) func(*handoff.Report) {
	return func(r *handoff.Report) { r.Filesystem = handoff.Filesystem{State: state, Detail: "the node's words"} }
}

// newWatchedWorld returns a world in which some nodes have a plugin.
func newWatchedWorld(t *testing.T, nodes int, configure func(*world), watched ...string) *plugin {
	p := &plugin{faults: map[types.UID]func(*handoff.Report){}}
	server := httptest.NewServer(p)
	t.Cleanup(server.Close)
	address := server.Listener.Addr().(*net.TCPAddr)
	w := newWorld(t, nodes, func(w *world) {
		p.world, w.options.reportPort = w, address.Port
		configure(w)
	})
	for i, node := range watched {
		// The manager believes no pods that share an address.
		if i > 0 {
			address = &net.TCPAddr{IP: net.IPv4(127, 0, 0, byte(1+i)), Port: address.Port}
			listener, err := net.ListenTCP("tcp", address)
			w.must(err)
			another := &httptest.Server{Listener: listener, Config: &http.Server{Handler: p, ReadHeaderTimeout: callTimeout}}
			another.Start()
			t.Cleanup(another.Close)
		}
		daemon := &corev1.Pod{
			ObjectMeta: metav1.ObjectMeta{Namespace: operatorNamespace, Name: "csi-node-" + node, Labels: componentLabels(pluginComponent)},
			Spec:       corev1.PodSpec{NodeName: node, Containers: []corev1.Container{{Name: "driver", Image: "driver"}}},
		}
		w.must(api.Create(t.Context(), daemon))
		w.must(api.Status().Patch(t.Context(), daemon, mergePatch(`{"status":{"podIP":%q}}`, address.IP)))
	}
	return p
}

// newServedVolume returns a 2+2 volume, which needs three shards to write, attached to n0 and written to.
func newServedVolume(t *testing.T, recoveryDelay time.Duration) (*plugin, *v1alpha1.CodedVolume) {
	p := newWatchedWorld(t, 4, func(w *world) { w.options.recoveryDelay = recoveryDelay }, "n0")
	v := p.create(newVolume("data", 2, 2))
	p.write(p.attach(v, "n0"), 0)
	return p, v
}

// mounter makes a consumer on n0 that has mounted the volume.
func (w *world) mounter(v *v1alpha1.CodedVolume, name string, controlled bool) *corev1.Pod {
	consumer := w.consumer(v, name, "n0", controlled)
	w.must(api.Status().Patch(w.Context(), consumer, mergePatch(`{"status":{"phase":"Running"}}`)))
	return consumer
}

func (w *world) awaitEngineAfter(v *v1alpha1.CodedVolume, old *corev1.Pod) {
	w.Helper()
	w.eventually("a new engine", func() bool {
		engine := w.refresh(v).Attachment
		return engine != nil && engine.Ready && engine.Pod != old.Name
	})
}

// keeps demands that pods stay for longer than the manager waits before it replaces an engine.
func (w *world) keeps(why string, pods ...*corev1.Pod) {
	w.Helper()
	for range 2 + w.options.recoveryDelay/aWhile {
		w.consistently(why, func() bool { return !slices.ContainsFunc(pods, func(pod *corev1.Pod) bool { return !w.exists(pod) }) })
	}
}

func TestACutIsToldAndWaitedOut(t *testing.T) {
	w, v := newServedVolume(t, time.Hour)
	app, enginePod, engine := w.mounter(v, "app", true), w.enginePod(v), w.engine(v)
	agents := engine.orders.Addresses()

	engine.wire.cutFrom(agents[1])
	w.contains(w.awaitCondition(v, v1alpha1.ConditionConnected, "AgentsOutOfReach"), "shard 1 on "+v.Status.Shards[1].Node)
	w.awaitEvent("data", "AgentsOutOfReach")
	if !meta.IsStatusConditionTrue(v.Status.Conditions, v1alpha1.ConditionReady) {
		t.Error("a cut that costs only redundancy makes the volume unready")
	}
	w.write(engine.volume, 1)

	engine.wire.cutFrom(agents...)
	w.awaitCondition(v, v1alpha1.ConditionReady, "EngineCutOff")
	w.awaitEvent("data", "EngineCutOff")
	w.eventually("the engine's own words", func() bool {
		return strings.Contains(w.awaitCondition(v, v1alpha1.ConditionReady, "EngineCutOff"), "it says: writes wait")
	})
	manager := httptest.NewServer(promhttp.HandlerFor(metrics.Registry, promhttp.HandlerOpts{}))
	defer manager.Close()
	w.eventually("the metric", func() bool {
		return w.samples(w.scrape(manager.URL))[`codedvolume_volume_unserved{namespace="default",reason="EngineCutOff",volume="data"}`] == 1
	})

	w.stopManager()
	w.startManager()
	w.consistently("a new manager says the same", func() bool { return meta.IsStatusConditionFalse(w.refresh(v).Conditions, v1alpha1.ConditionReady) })

	engine.wire.cutFrom()
	w.awaitCondition(v, v1alpha1.ConditionReady, "Serving")
	w.awaitCondition(v, v1alpha1.ConditionConnected, "Connected")
	w.awaitEvent("data", "Serving")
	w.write(engine.volume, 2)
	w.verify(engine.volume, 0, 1, 2)
	if !w.exists(app) || !w.exists(enginePod) {
		t.Error("a pod was restarted")
	}
}

func TestAnEngineIsReplacedOnlyWhereThatHelps(t *testing.T) {
	w, v := newServedVolume(t, time.Second)
	app, enginePod, engine := w.mounter(v, "app", true), w.enginePod(v), w.engine(v)

	w.setSilent(true)
	w.keeps("an engine that the manager cannot ask about stays", app, enginePod)
	engine.wire.cutFrom(engine.orders.Addresses()...)
	w.awaitCondition(v, v1alpha1.ConditionReady, "EngineCutOff")
	w.keeps("the agents' word alone replaces nothing", app, enginePod)

	w.inject(v, func(r *handoff.Report) { r.NodeReaches = nil })
	w.setSilent(false)
	w.keeps("it stays on a node that fares no better", app, enginePod)

	down := []string{v.Status.Shards[0].Node, v.Status.Shards[1].Node, v.Status.Shards[2].Node}
	down = slices.DeleteFunc(down, func(node string) bool { return node == "n0" })[:2]
	for _, node := range down {
		w.kubelet.setDown(node, true)
	}
	w.awaitCondition(v, v1alpha1.ConditionReady, "WritesWait")
	w.inject(v, nil)
	w.keeps("it stays while the agents are down", app, enginePod)

	// It reaches these two at their new addresses, and they are too few. It is now one of release 0.1.0.
	bare := w.mounter(v, "bare", false)
	w.inject(v, func(r *handoff.Report) { r.Health.Links, r.NodeReaches = nil, nil })
	for _, node := range down {
		w.kubelet.setDown(node, false)
	}
	w.awaitEvent("bare", "VolumeFailed")
	w.keeps("it stays for a pod that has no controller", app, bare, enginePod)

	w.must(api.Delete(t.Context(), bare))
	w.awaitEngineAfter(v, enginePod)
	w.awaitEvent("data", "ReplacingEngine")
	w.awaitCondition(v, v1alpha1.ConditionReady, "Serving")
	if w.exists(app) || v.Status.Recovery.Attempts != 1 {
		t.Errorf("the consumer was not restarted, or the recovery is %+v", v.Status.Recovery)
	}
	w.verify(w.engine(v).volume, 0)
}

func TestHungEnginesAreReplacedWithBackOff(t *testing.T) {
	w, v := newServedVolume(t, time.Second)
	first := w.enginePod(v)
	w.inject(v, func(r *handoff.Report) { r.Unresponsive = true })
	w.awaitEngineAfter(v, first)
	w.awaitEvent("data", "EngineHung")

	second, ago := w.enginePod(v), func(d time.Duration) string { return time.Now().Add(-d).UTC().Format(time.RFC3339) }
	w.must(api.Status().Patch(t.Context(), v, mergePatch(`{"status":{"recovery":{"attempts":9,"lastAttemptTime":%q}}}`, ago(-time.Hour))))
	w.inject(v, func(r *handoff.Report) { r.Stalled = true })
	w.awaitCondition(v, v1alpha1.ConditionReady, "EngineHung")
	w.keeps("the next waits its turn", second)
	w.must(api.Status().Patch(t.Context(), v, mergePatch(`{"status":{"recovery":{"lastAttemptTime":%q}}}`, ago(time.Minute))))
	w.awaitEngineAfter(v, second)

	w.must(api.Status().Patch(t.Context(), v, mergePatch(`{"status":{"recovery":{"lastAttemptTime":%q}}}`, ago(time.Hour))))
	w.eventually("old attempts to be forgotten", func() bool { return w.refresh(v).Recovery == nil })
}

func TestAFailedFilesystemIsCheckedOnANewEngine(t *testing.T) {
	w, v := newServedVolume(t, time.Second)
	app, first := w.mounter(v, "app", true), w.enginePod(v)
	w.inject(v, filesystemIs(handoff.Failed))
	w.awaitEngineAfter(v, first)
	w.awaitEvent("data", "FilesystemFailed")
	w.awaitCondition(v, v1alpha1.ConditionReady, "CheckingFilesystem")
	if w.exists(app) || !w.engine(v).orders.CheckFilesystem {
		t.Error("the consumer was not restarted, or no check was ordered")
	}

	app, second := w.consumer(v, "app", "n0", true), w.enginePod(v)
	w.inject(v, filesystemIs(handoff.Damaged))
	w.contains(w.awaitCondition(v, v1alpha1.ConditionReady, "FilesystemDamaged"), "the node's words")
	w.keeps("damage restarts nothing", app, second)

	w.inject(v, filesystemIs(handoff.Mounted))
	w.awaitCondition(v, v1alpha1.ConditionReady, "Serving")
	w.eventually("the order to be withdrawn", func() bool { return !ordersOf(w.enginePod(v)).CheckFilesystem })

	w.must(api.Status().Patch(t.Context(), v, mergePatch(`{"status":{"recovery":{"attempts":3}}}`)))
	w.inject(v, filesystemIs(handoff.Failed))
	w.contains(w.awaitCondition(v, v1alpha1.ConditionReady, "FilesystemFailed"), "3 times in vain")
	w.keeps("the restarts end", app, second)

	w.detach(v)
	w.attach(v, "n1")
	if !w.engine(v).orders.CheckFilesystem {
		t.Error("the check does not follow the volume to another node")
	}
}

func TestAPodWithADeadMountKeepsItsVolumeUnready(t *testing.T) {
	w, v := newServedVolume(t, time.Second)
	bare, dead := w.mounter(v, "bare", false), w.enginePod(v)
	w.eventually("the manager to know of the pod", func() bool { return !ordersOf(w.enginePod(v)).Abandoned })
	w.must(api.Delete(t.Context(), dead))
	w.contains(w.awaitCondition(v, v1alpha1.ConditionReady, "PodStranded"), "pod bare")
	w.must(api.Delete(t.Context(), bare))
	w.awaitCondition(v, v1alpha1.ConditionReady, "Serving")
}
