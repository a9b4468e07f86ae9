package kubectl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/watch"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// rewatchPause is the time between the end of a watch and the next list.
const rewatchPause = time.Second

// volumeName names a volume in a report.
type volumeName struct {
	Namespace string `json:"namespace"`
	Name      string `json:"name"`
}

func nameOf(v *v1alpha1.CodedVolume) volumeName { return volumeName{v.Namespace, v.Name} }

func (n volumeName) label() string { return n.Namespace + "/" + n.Name }

// selection picks volumes. An empty namespace or name matches all.
type selection volumeName

func (s selection) options() *client.ListOptions {
	options := &client.ListOptions{Namespace: s.Namespace}
	if s.Name != "" {
		options.FieldSelector = fields.OneTermEqualSelector("metadata.name", s.Name)
	}
	return options
}

func addAllNamespaces(cmd *cobra.Command) *bool {
	return cmd.Flags().BoolP("all-namespaces", "A", false, "Show the volumes of every namespace, and so those that were made for PVCs")
}

// selectVolumes reads the arguments [NAME] and --all-namespaces.
func (c *cluster) selectVolumes(ctx context.Context, args []string, allNamespaces bool) (selection, error) {
	switch {
	case len(args) > 0 && allNamespaces:
		return selection{}, errors.New("give a name or --all-namespaces, not both")
	case allNamespaces:
		return selection{}, nil
	case len(args) == 0:
		return selection{Namespace: c.namespace}, nil
	}
	volume, err := c.volume(ctx, args[0])
	if err != nil {
		return selection{}, err
	}
	return selection(nameOf(volume)), nil
}

// volume finds a CodedVolume by its own name, or by that of the PVC that it was made for.
func (c *cluster) volume(ctx context.Context, name string) (*v1alpha1.CodedVolume, error) {
	var (
		volume v1alpha1.CodedVolume
		claim  corev1.PersistentVolumeClaim
		key    = client.ObjectKey{Namespace: c.namespace, Name: name}
	)
	if err := c.Get(ctx, key, &volume); !apierrors.IsNotFound(err) {
		return &volume, err
	}
	switch err := c.Get(ctx, key, &claim); {
	case apierrors.IsNotFound(err):
		return nil, fmt.Errorf("namespace %s has no CodedVolume or PVC named %s", c.namespace, name)
	case err != nil:
		return nil, err
	case claim.Spec.VolumeName == "":
		return nil, fmt.Errorf("PVC %s has no volume yet: see `kubectl describe pvc -n %s %s`", name, c.namespace, name)
	}
	err := c.Get(ctx, client.ObjectKey{Namespace: c.operatorNamespace, Name: claim.Spec.VolumeName}, &volume)
	if apierrors.IsNotFound(err) {
		return nil, fmt.Errorf("PVC %s has no CodedVolume in namespace %s: check its storage class, and --operator-namespace", name, c.operatorNamespace)
	}
	return &volume, err
}

func (c *cluster) volumes(ctx context.Context, s selection) ([]v1alpha1.CodedVolume, error) {
	var list v1alpha1.CodedVolumeList
	err := c.List(ctx, &list, s.options())
	return list.Items, err
}

// viewer is shown volumes in the order of their names, and says whether it has seen enough.
type viewer func([]v1alpha1.CodedVolume) (done bool, err error)

// follow shows the volumes now and after each change. It outlasts a watch, and not a call that fails.
func (c *cluster) follow(ctx context.Context, s selection, see viewer) error {
	for {
		done, err := c.watchOnce(ctx, s, see)
		if err != nil && ctx.Err() != nil {
			return ctx.Err()
		} else if done || err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(rewatchPause):
		}
	}
}

func (c *cluster) watchOnce(ctx context.Context, s selection, see viewer) (done bool, err error) {
	var list v1alpha1.CodedVolumeList
	if err := c.List(ctx, &list, s.options()); err != nil {
		return false, err
	}
	if done, err := see(list.Items); done || err != nil {
		return done, err
	}
	known := map[types.UID]v1alpha1.CodedVolume{}
	for _, v := range list.Items {
		known[v.UID] = v
	}
	options := s.options()
	options.Raw = &metav1.ListOptions{ResourceVersion: list.ResourceVersion}
	changes, err := c.Watch(ctx, &list, options)
	if err != nil {
		return false, err
	}
	defer changes.Stop()
	for change := range changes.ResultChan() {
		v, ok := change.Object.(*v1alpha1.CodedVolume)
		if !ok {
			// The watch has failed. The next list either mends that or says why.
			break
		}
		if known[v.UID] = *v; change.Type == watch.Deleted {
			delete(known, v.UID)
		}
		if done, err := see(slices.SortedFunc(maps.Values(known), byName)); done || err != nil {
			return done, err
		}
	}
	return false, nil
}

func byName(a, b v1alpha1.CodedVolume) int {
	return cmp.Or(cmp.Compare(a.Namespace, b.Namespace), cmp.Compare(a.Name, b.Name))
}

// complaint returns the message of a condition that is false, or "".
func complaint(conditions []metav1.Condition, conditionType string) string {
	if meta.IsStatusConditionFalse(conditions, conditionType) {
		return meta.FindStatusCondition(conditions, conditionType).Message
	}
	return ""
}

// waiting holds the flags of a command whose work goes on in the cluster without it.
type waiting struct {
	wait    bool
	timeout time.Duration
}

func (w *waiting) register(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&w.wait, "wait", true, "Wait for the end")
	cmd.Flags().DurationVar(&w.timeout, "timeout", 0, "How long to wait, such as 10m. Zero is for ever")
}

// follow is cluster.follow within the flags' limits. work names what goes on afterwards.
func (w *waiting) follow(ctx context.Context, c *cluster, s selection, work string, see viewer) error {
	if w.timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, w.timeout)
		defer cancel()
	}
	err := c.follow(ctx, s, func(volumes []v1alpha1.CodedVolume) (bool, error) {
		done, err := see(volumes)
		return done || !w.wait, err
	})
	if err != nil && ctx.Err() != nil {
		return fmt.Errorf("stopped waiting (%w); %s goes on", err, work)
	}
	return err
}
