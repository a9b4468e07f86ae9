package bundle

import (
	"context"
	"fmt"
	"strings"
	"sync"

	appsv1 "k8s.io/api/apps/v1"
	coordinationv1 "k8s.io/api/coordination/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	storagev1 "k8s.io/api/storage/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/kubectl/own"
)

const pageSize = 500

// gathered is what later steps need of the objects.
type gathered struct {
	mu sync.Mutex
	// listed is set once a list has succeeded.
	listed bool
	pods   []*corev1.Pod
	// claims are the PVCs of the driver's PVs, and claimed those that are in the bundle.
	claims, claimed map[client.ObjectKey]bool
}

// kind is one file of objects.
type kind struct {
	file string
	list client.ObjectList
	// everywhere is set of a kind that lives in the users' namespaces.
	everywhere bool
	options    []client.ListOption
	// keep picks objects, and drops the parts that must not be shown.
	keep func(client.Object) bool
}

func where[T client.Object](keep func(T) bool) func(client.Object) bool {
	return func(o client.Object) bool { return keep(o.(T)) }
}

func all(client.Object) bool { return true }

// gatherObjects takes only the operator's own objects from its namespace, which it may share with others.
func (b *bundle) gatherObjects(ctx context.Context) *gathered {
	g := &gathered{claims: map[client.ObjectKey]bool{}, claimed: map[client.ObjectKey]bool{}}
	here := client.InNamespace(b.OperatorNamespace)
	labelled := []client.ListOption{here, own.Labels()}
	// Each round goes by what the one before it has found.
	for _, round := range [][]kind{{
		{file: "codedvolumes", list: &v1alpha1.CodedVolumeList{}, everywhere: true, keep: all},
		{file: "storagenodes", list: &v1alpha1.StorageNodeList{}, keep: all},
		{file: "backuprepositories", list: &v1alpha1.BackupRepositoryList{}, keep: all},
		{file: "backupschedules", list: &v1alpha1.BackupScheduleList{}, everywhere: true, keep: all},
		{file: "volumebackups", list: &v1alpha1.VolumeBackupList{}, everywhere: true, keep: all},
		{file: "nodes", list: &corev1.NodeList{}, keep: where(trimNode)},
		{file: "pods", list: &corev1.PodList{}, options: labelled, keep: where(g.keepPod)},
		{file: "deployments", list: &appsv1.DeploymentList{}, options: labelled, keep: where(func(d *appsv1.Deployment) bool { return trimTemplate(&d.Spec.Template) })},
		{file: "daemonsets", list: &appsv1.DaemonSetList{}, options: labelled, keep: where(func(d *appsv1.DaemonSet) bool { return trimTemplate(&d.Spec.Template) })},
		{file: "poddisruptionbudgets", list: &policyv1.PodDisruptionBudgetList{}, options: labelled, keep: all},
		{file: "leases", list: &coordinationv1.LeaseList{}, options: []client.ListOption{here}, keep: isNamedForUs},
		{file: "configmaps", list: &corev1.ConfigMapList{}, options: []client.ListOption{here, client.MatchingFields{"metadata.name": own.ManagerName}}, keep: where(trimOptions)},
		{file: "engine-upgrade", list: &corev1.ConfigMapList{}, options: []client.ListOption{here, client.MatchingFields{"metadata.name": own.EngineUpgradeName}}, keep: all},
		{file: "csidrivers", list: &storagev1.CSIDriverList{}, keep: isNamedForUs},
		{file: "csistoragecapacities", list: &storagev1.CSIStorageCapacityList{}, options: labelled, keep: all},
		{file: "csinodes", list: &storagev1.CSINodeList{}, keep: all},
		{file: "storageclasses", list: &storagev1.StorageClassList{}, keep: where(trimClass)},
		{file: "volumeattachments", list: &storagev1.VolumeAttachmentList{}, keep: where(func(a *storagev1.VolumeAttachment) bool { return a.Spec.Attacher == v1alpha1.DriverName })},
		{file: "persistentvolumes", list: &corev1.PersistentVolumeList{}, keep: where(g.keepPV)},
	}, {
		{file: "persistentvolumeclaims", list: &corev1.PersistentVolumeClaimList{}, everywhere: true, keep: where(g.keepClaim)},
	}, {
		{file: "events", list: &corev1.EventList{}, everywhere: true, keep: where(func(e *corev1.Event) bool { return g.concernsUs(e, b.OperatorNamespace) })},
	}} {
		var listing sync.WaitGroup
		for _, k := range round {
			listing.Go(func() { b.gatherKind(ctx, k, g) })
		}
		listing.Wait()
	}
	return g
}

func (b *bundle) gatherKind(ctx context.Context, k kind, g *gathered) {
	var (
		text strings.Builder
		name = "objects/" + k.file + ".yaml"
	)
	err := b.listInto(ctx, &text, k, g)
	if k.everywhere && apierrors.IsForbidden(err) {
		b.miss(name+", of all namespaces", err)
		for namespace := range map[string]bool{b.UserNamespace: true, b.OperatorNamespace: true} {
			if err := b.listInto(ctx, &text, k, g, client.InNamespace(namespace)); err != nil {
				b.miss(name+", of namespace "+namespace, err)
			}
		}
	} else if err != nil {
		b.miss(name, err)
	}
	if err == nil || text.Len() > 0 {
		b.add(name, text.String(), nil)
	}
}

// listInto reads page by page, until it has more than a file may hold.
func (b *bundle) listInto(ctx context.Context, text *strings.Builder, k kind, g *gathered, more ...client.ListOption) error {
	for next := ""; int64(text.Len()) <= b.limits.Bytes/8; {
		options := (&client.ListOptions{Limit: pageSize, Continue: next}).ApplyOptions(k.options).ApplyOptions(more)
		page, err := within(ctx, callTimeout, func(ctx context.Context) (client.ObjectList, error) {
			page := k.list.DeepCopyObject().(client.ObjectList)
			return page, b.Client.List(ctx, page, options)
		})
		if err == nil {
			err = g.render(text, page, k.keep)
		}
		if err != nil {
			return err
		}
		if next = page.GetContinue(); next == "" {
			break
		}
	}
	return nil
}

func (g *gathered) render(text *strings.Builder, page client.ObjectList, keep func(client.Object) bool) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.listed = true
	items, err := meta.ExtractList(page)
	if err != nil {
		return err
	}
	for _, item := range items {
		obj := item.(client.Object)
		if !keep(obj) {
			continue
		}
		trimMeta(obj)
		document, err := toYAML(obj)
		if err != nil {
			return fmt.Errorf("encode %s: %w", obj.GetName(), err)
		}
		fmt.Fprintf(text, "---\n%s", document)
	}
	return nil
}

// toYAML scrubs each string on its own, before YAML can fold it over several lines.
func toYAML(obj client.Object) ([]byte, error) {
	encoded, err := scrubbedJSON(obj)
	if err != nil {
		return nil, err
	}
	return yaml.JSONToYAML(encoded)
}

func isNamedForUs(o client.Object) bool { return strings.Contains(o.GetName(), "codedvolume") }

func (g *gathered) keepPod(pod *corev1.Pod) bool {
	trimPod(pod)
	g.pods = append(g.pods, pod)
	return true
}

func (g *gathered) keepPV(pv *corev1.PersistentVolume) bool {
	if pv.Spec.CSI == nil || pv.Spec.CSI.Driver != v1alpha1.DriverName {
		return false
	}
	if ref := pv.Spec.ClaimRef; ref != nil {
		g.claims[client.ObjectKey{Namespace: ref.Namespace, Name: ref.Name}] = true
	}
	// The driver reads no attributes, so any that are there are someone else's.
	pv.Spec.CSI.VolumeAttributes = nil
	return true
}

func (g *gathered) keepClaim(claim *corev1.PersistentVolumeClaim) bool {
	key := client.ObjectKeyFromObject(claim)
	if g.claims[key] || own.Claim(claim) {
		g.claimed[key] = true
	}
	return g.claimed[key]
}

func (g *gathered) concernsUs(e *corev1.Event, operatorNamespace string) bool {
	on := e.InvolvedObject
	switch {
	case e.ReportingController == "codedvolume", strings.HasPrefix(on.APIVersion, v1alpha1.GroupVersion.Group+"/"):
		return true
	case on.Kind == "PersistentVolumeClaim":
		return g.claimed[client.ObjectKey{Namespace: on.Namespace, Name: on.Name}]
	case on.Kind == "Node":
		return e.Type == corev1.EventTypeWarning || e.Reason == "NodeNotReady"
	case on.Namespace == operatorNamespace:
		// The pods may be gone, so this goes by their names.
		return strings.HasPrefix(on.Name, "codedvolume-") || strings.HasPrefix(on.Name, "agent-") || strings.HasPrefix(on.Name, "engine-")
	}
	// The kubelet's word on a pod that cannot have its volume.
	return (e.Reason == "FailedMount" || e.Reason == "FailedMapVolume" || e.Reason == "FailedAttachVolume") &&
		(strings.Contains(e.Message, "codedvolume") || strings.Contains(e.Message, `"pvc-`))
}
