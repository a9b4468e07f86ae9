package kubectl

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/apimachinery/pkg/watch"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// rewatchPause is the time between the end of a watch and the next list.
const rewatchPause = time.Second

// viewer is shown the volumes, and says whether it has seen enough.
type viewer func(*inventory) (done bool, err error)

// follow shows the volumes now and after each change. It outlasts a watch, and not a call that fails.
func (c *cluster) follow(ctx context.Context, s selection, see viewer) error {
	return rewatch(ctx, func() (bool, error) { return c.watchOnce(ctx, s, see) })
}

// rewatch lists and watches again each time that a watch ends.
func rewatch(ctx context.Context, watchOnce func() (done bool, err error)) error {
	for {
		done, err := watchOnce()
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
	in, err := c.inventory(ctx, s)
	if err != nil {
		return false, err
	}
	if done, err := see(in); done || err != nil {
		return done, err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	changes := make(chan watch.Event)
	for _, from := range in.sources {
		if err := c.watch(ctx, &v1alpha1.CodedVolumeList{}, from, changes); err != nil {
			return false, err
		}
	}
	known := map[types.UID]v1alpha1.CodedVolume{}
	for _, v := range in.volumes {
		known[v.UID] = v
	}
	for {
		var change watch.Event
		select {
		case change = <-changes:
		case <-ctx.Done():
			return false, ctx.Err()
		}
		v, ok := change.Object.(*v1alpha1.CodedVolume)
		if !ok {
			// The watch has ended or failed. The next list either mends that or says why.
			return false, nil
		}
		if known[v.UID] = *v; change.Type == watch.Deleted {
			delete(known, v.UID)
		}
		in.setVolumes(slices.Collect(maps.Values(known)))
		if done, err := see(in); done || err != nil {
			return done, err
		}
	}
}

// watch sends what changes after a list, and then an empty event.
func (c *cluster) watch(ctx context.Context, kind client.ObjectList, from client.ListOptions, to chan<- watch.Event) error {
	changes, err := c.Watch(ctx, kind, &from)
	if err != nil {
		return err
	}
	go func() {
		defer changes.Stop()
		for open := true; open; {
			var change watch.Event
			change, open = <-changes.ResultChan()
			select {
			case to <- change:
			case <-ctx.Done():
				return
			}
		}
	}()
	return nil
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
	return w.within(ctx, work, func(ctx context.Context) error {
		return c.follow(ctx, s, func(in *inventory) (bool, error) {
			done, err := see(in)
			return done || !w.wait, err
		})
	})
}

// within ends a wait at the timeout. If that or a signal has ended it, the error says that the work goes on.
func (w *waiting) within(ctx context.Context, work string, wait func(context.Context) error) error {
	if w.timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, w.timeout)
		defer cancel()
	}
	err := wait(ctx)
	if err != nil && ctx.Err() != nil {
		return fmt.Errorf("stopped waiting (%w); %s goes on", err, work)
	}
	return err
}
