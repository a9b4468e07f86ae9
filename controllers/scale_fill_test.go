package controllers

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"path"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/uuid"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/pki"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// Making 10,000 volumes in use through the API server would take most of an hour. So the manager's own decisions are
// run here until each volume has settled, and the objects are put straight into etcd, as by a restore.

// claimEngines has an agent say that an engine is connected to each shard. The machine could not run so many. A
// quarter of the shards also say something new at each poll, as if they were being written.
var claimEngines = grpc.ChainUnaryInterceptor(func(ctx context.Context, request any, _ *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
	reply, err := handle(ctx, request)
	if status, ok := reply.(*agentpb.StatusResponse); ok {
		for i, shard := range status.GetShards() {
			if shard.Attached = true; i%4 == 0 {
				shard.StoredBytes += time.Now().UnixMilli() % (1 << 16)
			}
		}
	}
	return reply, err
})

// archive is a client that finds nothing, and keeps what it is asked to create.
type archive struct {
	client.Client
	objects []client.Object
}

func (*archive) Get(_ context.Context, key client.ObjectKey, _ client.Object, _ ...client.GetOption) error {
	return apierrors.NewNotFound(schema.GroupResource{}, key.Name)
}

func (a *archive) Create(_ context.Context, obj client.Object, _ ...client.CreateOption) error {
	a.add(obj)
	return nil
}

func (a *archive) add(objects ...client.Object) {
	for _, obj := range objects {
		obj.SetUID(uuid.NewUUID())
		obj.SetCreationTimestamp(metav1.Now())
		a.objects = append(a.objects, obj)
	}
}

// fill gives a world whose manager is stopped that many volumes like one, each in use by a pod.
func (w *world) fill(like *v1alpha1.CodedVolume, count int) {
	ctx, made := w.Context(), &archive{Client: api}
	c := &cluster{Client: api, live: api, options: w.options}
	var err error
	c.issuer, err = newIssuer(ctx, c)
	w.must(err)
	c.Client = made
	var (
		storage v1alpha1.StorageNodeList
		nodes   corev1.NodeList
		pods    corev1.PodList
	)
	for _, list := range []client.ObjectList{&storage, &nodes, &pods} {
		w.must(api.List(ctx, list))
	}
	volumes, agents := make([]v1alpha1.CodedVolume, count), newPoller(w.kubelet.port, pki.NewCredentials(c.issuer.ownBundle).PollingDialOptions())
	defer agents.close()
	look := func(volumes []v1alpha1.CodedVolume) *fleetView {
		agents.polled = false // It then waits for all.
		survey, clients, err := agents.poll(ctx, pods.Items)
		w.must(err)
		return newFleetView(time.Now(), inventory{storage.Items, nodes.Items, pods.Items, volumes}, survey, clients, &c.options)
	}

	w.must(api.Create(ctx, like, client.DryRunAll))
	like.Finalizers, like.ManagedFields = []string{finalizer}, nil
	var creations errgroup.Group
	creations.SetLimit(8)
	for i, empty := 0, look(nil); i < count; i++ {
		like.Name = fmt.Sprint("data-", i)
		seen := &observation{now: time.Now(), options: &c.options, fleet: empty, volume: like, freshID: agent.NewVolumeID()}
		volumes[i] = *decide(seen, podRefusal{}, &volumeMemory{}).volume
		described, err := describe(&volumes[i])
		w.must(err)
		for index, shard := range volumes[i].Status.Shards {
			creations.Go(func() error {
				return empty.agents[shardPlace(shard)].Create(ctx, described, index, volumes[i].GrantedBytes())
			})
		}
	}
	w.must(creations.Wait())
	view := look(volumes)
	for i := range volumes {
		w.putToUse(c, made, view, &volumes[i], &nodes.Items[i%len(nodes.Items)])
	}
	w.plant(made.objects)
}

// putToUse adds a volume, its PV and PVC, a consumer, and an engine with its Secret and its budget.
func (w *world) putToUse(c *cluster, made *archive, view *fleetView, v *v1alpha1.CodedVolume, node *corev1.Node) {
	pv := newPV(v)
	claim := newClaim(v, pv)
	consumer := &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{Namespace: v.Namespace, Name: v.Name, OwnerReferences: controlledBy("apps/v1", "StatefulSet", &metav1.ObjectMeta{Name: "app", UID: "app"})},
		Spec: corev1.PodSpec{NodeName: node.Name, Containers: []corev1.Container{{Name: "app", Image: "app"}}, Volumes: []corev1.Volume{{
			Name: "data", VolumeSource: corev1.VolumeSource{PersistentVolumeClaim: &corev1.PersistentVolumeClaimVolumeSource{ClaimName: v.Name}},
		}}},
	}
	made.add(v, pv, claim, running(consumer))
	pv.Spec.ClaimRef.UID, pv.Status.Phase, v.Status.RequestedNode = claim.UID, corev1.VolumeBound, node.Name
	claim.Status = corev1.PersistentVolumeClaimStatus{Phase: corev1.ClaimBound, AccessModes: pv.Spec.AccessModes, Capacity: pv.Spec.Capacity}
	seen := &observation{
		now: time.Now(), options: &c.options, fleet: view, volume: v, requestedNode: node,
		pvs: []corev1.PersistentVolume{*pv}, claim: claim, user: claim, consumers: []corev1.Pod{*consumer},
	}
	for memory, settled := (&volumeMemory{}), false; !settled; {
		d := decide(seen, podRefusal{}, memory)
		settled, v.Status = equality.Semantic.DeepEqual(v.Status, d.volume.Status), d.volume.Status
		if seen.enginePod == nil {
			seen.enginePod = running(c.enginePod(v, node, ""))
			made.add(seen.enginePod)
			seen.engines = []corev1.Pod{*seen.enginePod}
		}
		orders, err := json.Marshal(d.engine.orders)
		w.must(err)
		seen.enginePod.Annotations[ordersAnnotation] = string(orders)
	}
	w.must(superviseEnginePod(w.Context(), c, v, seen.enginePod, engineWork{orders: ordersOf(seen.enginePod)}, new(recheck)))
}

// running gives a pod the status that a kubelet would.
func running(pod *corev1.Pod) *corev1.Pod {
	now := metav1.Now()
	pod.Status = corev1.PodStatus{Phase: corev1.PodRunning, StartTime: &now, QOSClass: corev1.PodQOSBurstable}
	for _, condition := range []corev1.PodConditionType{corev1.PodReadyToStartContainers, corev1.PodInitialized, corev1.PodReady, corev1.ContainersReady, corev1.PodScheduled} {
		pod.Status.Conditions = append(pod.Status.Conditions, corev1.PodCondition{Type: condition, Status: corev1.ConditionTrue, LastTransitionTime: now})
	}
	for _, container := range pod.Spec.Containers {
		status := corev1.ContainerStatus{
			Name: container.Name, Ready: true, Started: new(true), State: corev1.ContainerState{Running: &corev1.ContainerStateRunning{StartedAt: now}},
			Image: container.Image, ImageID: "sha256:" + strings.Repeat("0", 64), ContainerID: "containerd://" + strings.Repeat("0", 64),
			Resources: &container.Resources, AllocatedResources: container.Resources.Requests,
		}
		for _, mount := range container.VolumeMounts {
			status.VolumeMounts = append(status.VolumeMounts, corev1.VolumeMountStatus{Name: mount.Name, MountPath: mount.MountPath, ReadOnly: mount.ReadOnly})
		}
		pod.Status.ContainerStatuses = append(pod.Status.ContainerStatuses, status)
	}
	return pod
}

// etcdOperation is one of a transaction, as etcd's gateway takes it.
type etcdOperation struct {
	Put    *etcdEntry `json:"request_put,omitempty"`
	Delete *etcdEntry `json:"request_delete_range,omitempty"`
}

type etcdEntry struct {
	Key   []byte `json:"key"`
	Value []byte `json:"value,omitempty"`
	End   []byte `json:"range_end,omitempty"`
}

// plant stores objects where the API server looks for them. All of their kinds go again when the test ends.
func (w *world) plant(objects []client.Object) {
	var puts []etcdOperation
	folders := map[string]bool{"/registry/events": true}
	for _, obj := range objects {
		kind, err := api.GroupVersionKindFor(obj)
		w.must(err)
		obj.GetObjectKind().SetGroupVersionKind(kind)
		value, err := json.Marshal(obj)
		w.must(err)
		folder := path.Join("/registry", strings.TrimPrefix(kind.Group, "policy"), strings.ToLower(kind.Kind)+"s")
		folders[folder] = true
		puts = append(puts, etcdOperation{Put: &etcdEntry{Key: []byte(path.Join(folder, obj.GetNamespace(), obj.GetName())), Value: value}})
	}
	w.Cleanup(func() {
		for folder := range folders {
			w.transact([]etcdOperation{{Delete: &etcdEntry{Key: []byte(folder + "/"), End: []byte(folder + "0")}}})
		}
	})
	for some := range slices.Chunk(puts, 100) {
		w.transact(some)
	}
}

func (w *world) transact(operations []etcdOperation) {
	body, err := json.Marshal(map[string][]etcdOperation{"success": operations})
	w.must(err)
	response, err := http.Post(etcdURL+"/v3/kv/txn", "application/json", bytes.NewReader(body))
	w.must(err)
	defer response.Body.Close()
	if answer, err := io.ReadAll(response.Body); err != nil || response.StatusCode != http.StatusOK {
		w.Fatalf("etcd answers %s: %s %v", response.Status, answer, err)
	}
}
