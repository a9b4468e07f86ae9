package controllers

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	csipb "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/config"
	metrics "sigs.k8s.io/controller-runtime/pkg/metrics/server"
	"sigs.k8s.io/yaml"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/csi"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

const (
	// patience bounds every wait. Only a failing test spends it.
	patience     = 90 * time.Second
	pollInterval = 200 * time.Millisecond
	// aWhile is long enough for the manager to do what it must not.
	aWhile    = 10 * pollInterval
	dataBytes = 4 << 20
)

// world is a cluster of nodes named n0, n1 and so on, with the operator running.
type world struct {
	testing.TB

	kubelet     *kubelet
	driver      *csi.Controller
	options     Options
	stopManager func()
}

func newWorld(t testing.TB, nodes int, tweaks ...func(*world)) *world {
	t.Helper()
	w := &world{TB: t, kubelet: &kubelet{dir: t.TempDir(), pause: pollInterval / 2, down: map[string]bool{}, processes: map[types.UID]*process{}}}
	// Holding the port on one loopback address keeps others from being given it.
	reserved, err := net.Listen("tcp", "127.0.0.1:0")
	w.must(err)
	t.Cleanup(func() { _ = reserved.Close() })
	w.kubelet.port = int32(reserved.Addr().(*net.TCPAddr).Port)

	var shipped corev1.ConfigMap
	w.get(operatorNamespace, "codedvolume-manager", &shipped)
	w.must(yaml.UnmarshalStrict([]byte(shipped.Data["manager.yaml"]), &w.options))
	w.options.Pods.Image, w.options.Agent.Port, w.options.PollInterval = "codedvolume:1", w.kubelet.port, pollInterval
	// Most tests say where they expect each shard.
	w.options.Rebalance.Enabled = false

	driverClient, err := client.NewWithWatch(configOf("codedvolume-csi-controller"), client.Options{})
	w.must(err)
	w.driver = &csi.Controller{Client: driverClient, Namespace: operatorNamespace}

	for _, tweak := range tweaks {
		tweak(w)
	}
	t.Cleanup(w.clear)
	var running sync.WaitGroup
	running.Go(func() { w.kubelet.run(t.Context()) })
	t.Cleanup(running.Wait)
	w.startManager()
	for i := range nodes {
		w.addNode(fmt.Sprint("n", i))
	}
	w.awaitAgents()
	return w
}

func (w *world) startManager() {
	ctx, cancel := context.WithCancel(w.Context())
	mgr, err := NewManager(ctx, configOf("codedvolume-manager"), ctrl.Options{
		Metrics: metrics.Options{BindAddress: "0"}, Controller: config.Controller{SkipNameValidation: new(true)},
	}, w.options)
	var running sync.WaitGroup
	w.stopManager = func() {
		cancel()
		running.Wait()
	}
	w.Cleanup(w.stopManager)
	w.must(err)
	running.Go(func() {
		if err := mgr.Start(ctx); err != nil {
			w.Error("manager:", err)
		}
	})
}

// clear empties the API server for the next test.
func (w *world) clear() {
	ctx := context.Background()
	w.must(client.IgnoreNotFound(api.Delete(ctx, rollRecord())))
	for _, list := range []client.ObjectList{
		&v1alpha1.BackupScheduleList{}, &v1alpha1.VolumeBackupList{}, &v1alpha1.BackupRepositoryList{},
		&v1alpha1.CodedVolumeList{}, &v1alpha1.StorageNodeList{}, &corev1.NodeList{}, &corev1.PodList{}, &corev1.SecretList{},
		&corev1.PersistentVolumeClaimList{}, &corev1.PersistentVolumeList{}, &policyv1.PodDisruptionBudgetList{},
		&storagev1.VolumeAttachmentList{}, &corev1.EventList{},
	} {
		w.must(api.List(ctx, list))
		items, err := meta.ExtractList(list)
		w.must(err)
		for _, item := range items {
			obj := item.(client.Object)
			if v, ok := obj.(*v1alpha1.CodedVolume); ok && w.Failed() {
				text, _ := yaml.Marshal(v.Status)
				w.Logf("status of %s:\n%s", v.Name, text)
			} else if e, ok := obj.(*corev1.Event); ok && w.Failed() {
				w.Logf("event %s %s: %s", e.InvolvedObject.Name, e.Reason, e.Message)
			}
			if len(obj.GetFinalizers()) > 0 {
				w.must(api.Patch(ctx, obj, mergePatch(`{"metadata":{"finalizers":null}}`)))
			}
			w.must(client.IgnoreNotFound(api.Delete(ctx, obj, client.GracePeriodSeconds(0))))
		}
	}
}

func mergePatch(format string, args ...any) client.Patch {
	return client.RawPatch(types.MergePatchType, fmt.Appendf(nil, format, args...))
}

func (w *world) must(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w *world) get(namespace, name string, into client.Object) {
	w.Helper()
	w.must(api.Get(w.Context(), client.ObjectKey{Namespace: namespace, Name: name}, into))
}

func (w *world) exists(obj client.Object) bool {
	w.Helper()
	found, err := find(w.Context(), api, obj.GetNamespace(), obj.GetName(), obj.DeepCopyObject().(client.Object))
	w.must(err)
	return found != nil && found.GetUID() == obj.GetUID()
}

func (w *world) patch(obj client.Object, format string, args ...any) {
	w.Helper()
	w.must(api.Patch(w.Context(), obj, mergePatch(format, args...)))
}

func (w *world) eventually(what string, holds func() bool) {
	w.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(pollInterval / 2) {
		if time.Now().After(deadline) {
			w.Fatal("gave up waiting for " + what)
		}
	}
}

func (w *world) consistently(what string, holds func() bool) {
	w.Helper()
	for end := time.Now().Add(aWhile); time.Now().Before(end); time.Sleep(pollInterval / 2) {
		if !holds() {
			w.Fatal("it stopped being true that " + what)
		}
	}
}

func node(name string) *corev1.Node { return &corev1.Node{ObjectMeta: metav1.ObjectMeta{Name: name}} }

func (w *world) addNode(name string) { w.must(api.Create(w.Context(), node(name))) }

func (w *world) storageNode(name string) *v1alpha1.StorageNode {
	var storage v1alpha1.StorageNode
	w.get("", name, &storage)
	return &storage
}

func (w *world) agentPod(node string) *corev1.Pod {
	pod, err := find(w.Context(), api, operatorNamespace, agentPodName(policy.Place(node)), &corev1.Pod{})
	w.must(err)
	return pod
}

func (w *world) awaitAgents() {
	w.Helper()
	w.eventually("every agent", func() bool {
		var nodes corev1.NodeList
		var storage v1alpha1.StorageNodeList
		w.must(api.List(w.Context(), &nodes))
		w.must(api.List(w.Context(), &storage))
		return len(storage.Items) == len(nodes.Items) && !slices.ContainsFunc(storage.Items, func(s v1alpha1.StorageNode) bool {
			return !meta.IsStatusConditionTrue(s.Status.Conditions, v1alpha1.ConditionReady)
		})
	})
}

// holds reports whether a node's disk has any file of the volume.
func (w *world) holds(node string, v *v1alpha1.CodedVolume) (found bool) {
	_ = filepath.WalkDir(filepath.Join(w.kubelet.dir, node), func(path string, _ fs.DirEntry, _ error) error {
		found = found || strings.Contains(path, v.Status.VolumeID)
		return nil
	})
	return found
}

// newVolume describes a volume that waits an hour for a silent node.
func newVolume(name string, k, r int32) *v1alpha1.CodedVolume {
	return &v1alpha1.CodedVolume{
		ObjectMeta: metav1.ObjectMeta{Namespace: userNamespace, Name: name},
		Spec:       v1alpha1.CodedVolumeSpec{Size: resource.MustParse("64Mi"), K: k, R: r, RepairDelay: &metav1.Duration{Duration: time.Hour}},
	}
}

func (w *world) create(v *v1alpha1.CodedVolume) *v1alpha1.CodedVolume {
	w.Helper()
	w.must(api.Create(w.Context(), v))
	w.awaitCondition(v, v1alpha1.ConditionReady, "Serving")
	w.awaitPhase(v, v1alpha1.PhaseHealthy)
	return v
}

func (w *world) refresh(v *v1alpha1.CodedVolume) *v1alpha1.CodedVolumeStatus {
	w.Helper()
	var fresh v1alpha1.CodedVolume
	w.get(v.Namespace, v.Name, &fresh)
	*v = fresh
	return &v.Status
}

func (w *world) awaitPhase(v *v1alpha1.CodedVolume, phase v1alpha1.Phase) {
	w.Helper()
	w.eventually("phase "+string(phase), func() bool { return w.refresh(v).Phase == phase })
}

func (w *world) awaitCondition(v *v1alpha1.CodedVolume, conditionType, reason string) (message string) {
	w.Helper()
	w.eventually(conditionType+" with reason "+reason, func() bool {
		c := meta.FindStatusCondition(w.refresh(v).Conditions, conditionType)
		if c != nil {
			message = c.Message
		}
		return c != nil && c.Reason == reason && c.ObservedGeneration == v.Generation
	})
	return message
}

func (w *world) awaitEvent(object, reason string) {
	w.Helper()
	w.eventually("event "+reason+" on "+object, func() bool {
		var events corev1.EventList
		w.must(api.List(w.Context(), &events, client.MatchingFields{"involvedObject.name": object, "reason": reason}))
		return len(events.Items) > 0
	})
}

func (w *world) contains(text, want string) {
	w.Helper()
	if !strings.Contains(text, want) {
		w.Errorf("%q does not say %q", text, want)
	}
}

var mountAccess = &csipb.VolumeCapability{
	AccessType: &csipb.VolumeCapability_Mount{Mount: &csipb.VolumeCapability_MountVolume{}},
	AccessMode: &csipb.VolumeCapability_AccessMode{Mode: csipb.VolumeCapability_AccessMode_SINGLE_NODE_WRITER},
}

// attach does what the external attacher would, and returns the engine's log.
func (w *world) attach(v *v1alpha1.CodedVolume, node string) *volume.Volume {
	w.Helper()
	var err error
	w.eventually("an engine on "+node, func() bool {
		_, err = w.driver.ControllerPublishVolume(w.Context(), &csipb.ControllerPublishVolumeRequest{
			VolumeId: v.Status.VolumeID, NodeId: node, VolumeCapability: mountAccess,
		})
		return status.Code(err) != codes.Unavailable // The attacher calls again.
	})
	w.must(err)
	return w.engine(v).volume
}

func (w *world) engine(v *v1alpha1.CodedVolume) *process {
	return w.kubelet.process(w.refresh(v).Attachment.PodUID)
}

func (w *world) enginePod(v *v1alpha1.CodedVolume) *corev1.Pod {
	var pod corev1.Pod
	w.get(operatorNamespace, w.refresh(v).Attachment.Pod, &pod)
	return &pod
}

func (w *world) detach(v *v1alpha1.CodedVolume) {
	w.Helper()
	_, err := w.driver.ControllerUnpublishVolume(w.Context(), &csipb.ControllerUnpublishVolumeRequest{VolumeId: v.Status.VolumeID})
	w.must(err)
}

// consumer makes a pod that uses the volume. A controlled one belongs to a StatefulSet.
func (w *world) consumer(v *v1alpha1.CodedVolume, name, node string, controlled bool) *corev1.Pod {
	pod := &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{Namespace: v.Namespace, Name: name},
		Spec: corev1.PodSpec{
			NodeName: node, Containers: []corev1.Container{{Name: "app", Image: "app"}},
			Volumes: []corev1.Volume{{Name: "data", VolumeSource: corev1.VolumeSource{
				PersistentVolumeClaim: &corev1.PersistentVolumeClaimVolumeSource{ClaimName: v.Name},
			}}},
		},
	}
	if controlled {
		pod.OwnerReferences = controlledBy("apps/v1", "StatefulSet", &metav1.ObjectMeta{Name: "app", UID: "app"})
	}
	w.must(api.Create(w.Context(), pod))
	return pod
}

func pattern(seed byte) []byte {
	data := make([]byte, dataBytes)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// write flushes the seed's pattern to the seed's own part of the volume.
func (w *world) write(log blocks, seed byte) {
	w.Helper()
	ctx, cancel := context.WithTimeout(w.Context(), patience)
	defer cancel()
	w.must(log.WriteAt(ctx, pattern(seed), int64(seed)*dataBytes))
	w.must(log.Flush(ctx))
}

func (w *world) verify(log blocks, seeds ...byte) {
	w.Helper()
	ctx, cancel := context.WithTimeout(w.Context(), patience)
	defer cancel()
	for _, seed := range seeds {
		got := make([]byte, dataBytes)
		w.must(log.ReadAt(ctx, got, int64(seed)*dataBytes))
		if !bytes.Equal(got, pattern(seed)) {
			w.Fatalf("part %d of the volume is not what was written", seed)
		}
	}
}

// verifyWithout takes down the nodes of some shards, and has a new engine read from the rest.
func (w *world) verifyWithout(v *v1alpha1.CodedVolume, shards []int, seeds ...byte) {
	w.Helper()
	w.patch(v, `{"spec":{"repairDelay":"1h"}}`)
	w.detach(v)
	w.eventually("the engine to stop", func() bool {
		var pods corev1.PodList
		w.must(api.List(w.Context(), &pods, client.MatchingLabels{v1alpha1.VolumeIDLabel: v.Status.VolumeID}))
		return len(pods.Items) == 0
	})
	var reader string
	for i, shard := range w.refresh(v).Shards {
		if slices.Contains(shards, i) {
			w.kubelet.setDown(shard.Node, true)
		} else {
			reader = shard.Node
		}
	}
	w.verify(w.attach(v, reader), seeds...)
}
