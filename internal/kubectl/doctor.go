package kubectl

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"
	coordinationv1 "k8s.io/api/coordination/v1"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/internal/kubectl/nodecheck"
	"github.com/codedvolume/codedvolume/internal/kubectl/own"
)

// maxChecks bounds the pods that are asked at once.
const maxChecks = 16

func newDoctorCommand(o *options) *cobra.Command {
	return &cobra.Command{
		Use:   "doctor [NODE...]",
		Short: "Check the operator, the classes, and each node's devices, space and network",
		Long: `Check the operator, the classes, and each node's devices, space and network, and name each failure's remedy.

It changes nothing, and needs the right to exec in the operator's namespace. It fails if a check does.
With NODEs, it leaves out the other nodes, the classes, the volumes and the backups.`,
		ValidArgsFunction: o.completeNames(&corev1.NodeList{}),
		RunE: func(cmd *cobra.Command, nodes []string) error {
			c, err := o.connect()
			if err != nil {
				return err
			}
			r, err := c.examine(cmd.Context(), nodes)
			if err != nil {
				return err
			}
			if err := (&screen{out: cmd.OutOrStdout(), format: o.format}).show(r); err != nil {
				return err
			}
			if failed := len(r.failures()); failed > 0 {
				return fmt.Errorf("%d of %d checks failed", failed, len(r.Checks))
			}
			return nil
		},
	}
}

// examine checks the given nodes, or all.
func (c *cluster) examine(ctx context.Context, nodes []string) (doctorReport, error) {
	in, err := c.installation(ctx)
	if err != nil {
		return doctorReport{}, err
	}
	known, whole := in.nodeNames(), len(nodes) == 0
	for _, node := range nodes {
		if !slices.Contains(known, node) {
			return doctorReport{}, fmt.Errorf("no part of CodedVolume runs on a node named %s: check the name, and the values agent.nodeSelector and csiNode.nodeSelector", node)
		}
	}
	if whole {
		nodes = known
	}
	in.probes = c.probe(ctx, in, nodes)
	// A node that died just now has kept its probe waiting, and the cluster may know of it by now.
	if err := c.readNodes(ctx, in); err != nil {
		return doctorReport{}, err
	}
	if in.leaderless, err = c.lacksLeader(ctx, in); err != nil {
		return doctorReport{}, err
	}
	return in.diagnose(nodes, whole), nil
}

// probe runs the check in each of the nodes' plugins that could answer. A plugin has an engine's privileges and network.
func (c *cluster) probe(ctx context.Context, in *installation, nodes []string) map[string]probe {
	var (
		running   errgroup.Group
		mu        sync.Mutex
		probes    = map[string]probe{}
		addresses = slices.Sorted(maps.Values(in.addresses))
	)
	running.SetLimit(maxChecks)
	for _, node := range nodes {
		if pod := in.podOn(componentPlugin, node); pod != nil && ready(pod) && in.outage(node) == "" {
			running.Go(func() error {
				var p probe
				p.Report, p.err = askPod[nodecheck.Report](ctx, c, pod, "driver", append([]string{nodecheck.Command}, addresses...))
				mu.Lock()
				defer mu.Unlock()
				probes[node] = p
				return nil
			})
		}
	}
	_ = running.Wait()
	return probes
}

// lacksLeader reports whether no manager renews the lease. A manager is ready whether or not any leads.
// This machine's clock may be off, so a lease that looks old is watched for as long as it is valid.
func (c *cluster) lacksLeader(ctx context.Context, in *installation) (bool, error) {
	const usualDuration = 15
	if !slices.ContainsFunc(in.pods[componentManager], ready) {
		return true, nil
	}
	var first *coordinationv1.Lease
	for waited := int32(0); ; waited++ {
		var lease coordinationv1.Lease
		switch err := c.Get(ctx, client.ObjectKey{Namespace: in.namespace, Name: own.ManagerName}, &lease); {
		case apierrors.IsForbidden(err):
			in.unread = append(in.unread, "the manager's Lease")
			return false, nil
		case client.IgnoreNotFound(err) != nil:
			return false, err
		}
		first = cmp.Or(first, &lease)
		seconds := *cmp.Or(lease.Spec.LeaseDurationSeconds, new(int32(usualDuration)))
		if renewed := lease.Spec.RenewTime; renewed != nil && *cmp.Or(lease.Spec.HolderIdentity, new("")) != "" &&
			(time.Since(renewed.Time).Abs() < time.Duration(seconds)*time.Second || !renewed.Equal(first.Spec.RenewTime)) {
			return false, nil
		}
		if waited > min(seconds, usualDuration) {
			return true, nil
		}
		select {
		case <-ctx.Done():
			return false, ctx.Err()
		case <-time.After(time.Second):
		}
	}
}
