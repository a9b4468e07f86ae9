package kubectl

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strconv"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

const (
	componentLabel = "app.kubernetes.io/component"
	// maxChecks bounds the nodes that are checked at once.
	maxChecks = 16
)

func newDoctorCommand(o *options) *cobra.Command {
	return &cobra.Command{
		Use:   "doctor [NODE...]",
		Short: "Check FUSE, loop devices, space and the network on each node",
		Long: `Check FUSE, loop devices, space and the network on each node, and name each failure's remedy.

It changes nothing, and needs the right to exec in the operator's namespace. It fails if a check does.`,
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

// installation is what the API server holds of the operator.
type installation struct {
	namespace string
	// running counts the running pods of each component.
	running map[string]int
	storage map[string]*v1alpha1.StorageNode // by node
	plugins map[string]*corev1.Pod           // by node
	// agents has the node of each running agent's address.
	agents map[string]string
}

func (c *cluster) installation(ctx context.Context) (*installation, error) {
	var (
		pods    corev1.PodList
		storage v1alpha1.StorageNodeList
	)
	if err := errors.Join(
		c.List(ctx, &pods, client.InNamespace(c.operatorNamespace), client.MatchingLabels{"app.kubernetes.io/name": "codedvolume"}),
		c.List(ctx, &storage),
	); err != nil {
		return nil, err
	}
	if len(pods.Items) == 0 {
		return nil, fmt.Errorf("namespace %s has no pod of CodedVolume: install it, or give --operator-namespace", c.operatorNamespace)
	}
	in := &installation{
		namespace: c.operatorNamespace, running: map[string]int{},
		storage: map[string]*v1alpha1.StorageNode{}, plugins: map[string]*corev1.Pod{}, agents: map[string]string{},
	}
	for i := range storage.Items {
		in.storage[storage.Items[i].Name] = &storage.Items[i]
	}
	for i := range pods.Items {
		in.addPod(&pods.Items[i])
	}
	return in, nil
}

func (in *installation) addPod(pod *corev1.Pod) {
	component, node := pod.Labels[componentLabel], pod.Spec.NodeName
	if component == "csi-node" && node != "" && (in.plugins[node] == nil || ready(pod)) {
		in.plugins[node] = pod
	}
	if !ready(pod) {
		return
	}
	in.running[component]++
	for _, container := range pod.Spec.Containers {
		if container.Name == "agent" && len(container.Ports) > 0 {
			in.agents[net.JoinHostPort(pod.Status.PodIP, strconv.Itoa(int(container.Ports[0].ContainerPort)))] = node
		}
	}
}

func ready(pod *corev1.Pod) bool {
	return pod.DeletionTimestamp.IsZero() && slices.ContainsFunc(pod.Status.Conditions, func(c corev1.PodCondition) bool {
		return c.Type == corev1.PodReady && c.Status == corev1.ConditionTrue
	})
}

// nodes lists those that keep shards or mount volumes.
func (in *installation) nodes() []string {
	nodes := slices.AppendSeq(slices.Collect(maps.Keys(in.storage)), maps.Keys(in.plugins))
	slices.Sort(nodes)
	return slices.Compact(nodes)
}

// examine checks the given nodes, or all.
func (c *cluster) examine(ctx context.Context, nodes []string) (doctorReport, error) {
	in, err := c.installation(ctx)
	if err != nil {
		return doctorReport{}, err
	}
	known := in.nodes()
	for _, node := range nodes {
		if !slices.Contains(known, node) {
			return doctorReport{}, fmt.Errorf("no part of CodedVolume runs on a node named %s: check the name, and the values agent.nodeSelector and csiNode.nodeSelector", node)
		}
	}
	if len(nodes) == 0 {
		nodes = known
	}
	var checks errgroup.Group
	checks.SetLimit(maxChecks)
	found, addresses := make([][]check, len(nodes)), slices.Sorted(maps.Keys(in.agents))
	for i, node := range nodes {
		checks.Go(func() error {
			found[i] = append(c.examineNode(ctx, in, node, addresses), in.storageChecks(node)...)
			return ctx.Err()
		})
	}
	err = checks.Wait()
	return doctorReport{Checks: append(in.controlChecks(), slices.Concat(found...)...)}, err
}

func (c *cluster) examineNode(ctx context.Context, in *installation, node string, addresses []string) []check {
	pod := in.plugins[node]
	if pod == nil {
		// A node may keep shards and mount nothing.
		return nil
	}
	if !ready(pod) {
		return []check{failed(node, checkPlugin, "pod "+pod.Name+" is not ready, so no volume can be mounted here",
			fmt.Sprintf("see `kubectl describe pod -n %s %s`, and check the value kubeletDir", pod.Namespace, pod.Name))}
	}
	found, err := c.checkNode(ctx, pod, addresses)
	if err != nil {
		return []check{failed(node, checkPlugin, fmt.Sprintf("cannot run the checks in pod %s: %v", pod.Name, err),
			fmt.Sprintf("make `kubectl exec -n %s %s -- codedvolume help` work", pod.Namespace, pod.Name))}
	}
	return []check{passed(node, checkPlugin, "it runs"), deviceCheck(pod, found), in.networkCheck(node, found)}
}
