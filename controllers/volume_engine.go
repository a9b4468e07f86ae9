package controllers

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/intstr"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/transport/pki"
)

const (
	// epochsPerEngine is how many epochs one engine may try. The next starts above them all, so
	// an engine that was cut off and replaced can never fence its successor.
	epochsPerEngine = 100
	// engineRetryGap is the least time between engines that fail to start.
	engineRetryGap = 10 * time.Second
	// renewalInterval is how often an engine's certificate is looked at.
	renewalInterval = 24 * time.Hour
)

// decideEngine keeps status.attachment in line with where an engine is wanted, and with the engine's fate.
func (p *pass) decideEngine(ctx context.Context) error {
	node := cmp.Or(p.status.RequestedNode, p.backgroundNode())
	if awaitsCopy(p.volume) && p.original == nil {
		// An engine without its source would hand out an empty volume.
		node = ""
	}
	// An engine that has served a pod is stopped all the same, which makes it flush.
	if engine := p.status.Attachment; engine != nil && (engine.Node != node || !engine.Background && p.status.RequestedNode == "") {
		p.status.Attachment = nil
		p.announce(p.note, "Detached", "detached from node %s", engine.Node)
		return nil
	}
	if engine := p.status.Attachment; engine != nil {
		engine.Background = p.status.RequestedNode == ""
		return p.observeEngine(ctx)
	}
	if node == "" {
		return nil
	}
	// The last engine may still be flushing.
	if earlier, err := p.ownPods(ctx, engineComponent, p.status.VolumeID); err != nil || len(earlier) > 0 {
		return err
	}
	epoch := max(p.status.ObservedEpoch, p.status.GrantedEpoch) + 1
	p.status.GrantedEpoch = epoch + epochsPerEngine - 1
	p.status.Attachment = &v1alpha1.Attachment{
		Node: node, Epoch: epoch, Pod: fmt.Sprintf("engine-%s-%d", p.status.VolumeID, epoch), Background: p.status.RequestedNode == "",
	}
	return nil
}

// backgroundNode returns where an engine should run although no pod asks for one, or "" if it has nothing to do.
func (p *pass) backgroundNode() string {
	take, drop := p.snapshotOrders()
	if p.original == nil && (len(take)+len(drop) == 0 || deleting(p.volume) && p.snapshotUsers() == "") {
		return ""
	}
	fit := slices.DeleteFunc(currentNodes(p.volume), func(name string) bool {
		view := p.round.nodes[name]
		return view == nil || nodeUnreachable(view.node) || view.cordoned() || !p.round.survey.answers(name)
	})
	if engine := p.status.Attachment; engine != nil && slices.Contains(fit, engine.Node) {
		return engine.Node
	}
	if p.health.present < int(p.volume.Spec.K) || len(fit) == 0 {
		return ""
	}
	// The nodes take turns, in case one cannot run an engine.
	return fit[int(p.status.GrantedEpoch/epochsPerEngine)%len(fit)]
}

func (p *pass) observeEngine(ctx context.Context) error {
	engine := p.status.Attachment
	pod, err := find(ctx, p, p.options.Namespace, engine.Pod, &corev1.Pod{})
	if err == nil && pod == nil && engine.PodUID != "" {
		pod, err = find(ctx, p.live, p.options.Namespace, engine.Pod, &corev1.Pod{})
	}
	if err != nil || pod == nil && engine.PodUID == "" {
		return err
	}

	if pod != nil && !deleting(pod) && !podEnded(pod) {
		engine.PodUID = pod.UID
		if podReady(pod) && !engine.Ready {
			// One write does both, so no volume that could still be formatted is ever handed out.
			engine.Ready, p.status.Initialized = true, true
			p.announce(p.note, "Attached", "attached to node %s", engine.Node)
		}
		return nil
	}

	if !engine.Ready && pod != nil && !deleting(pod) {
		if wait := engineRetryGap - time.Since(pod.CreationTimestamp.Time); wait > 0 {
			p.requeueWithin(wait)
			return nil
		}
	}
	if !engine.Background {
		if err := p.restartConsumers(ctx, engine); err != nil {
			return err
		}
	}
	p.status.Attachment = nil
	p.announce(p.warn, "EngineEnded", "the engine on node %s ended: %s", engine.Node, lastWords(pod))
	return nil
}

func lastWords(pod *corev1.Pod) string {
	if pod == nil || deleting(pod) {
		return "its pod was deleted"
	}
	for _, container := range pod.Status.ContainerStatuses {
		if end := container.State.Terminated; end != nil {
			lines := strings.Split(strings.TrimSpace(end.Message), "\n")
			return fmt.Sprintf("%s, exit code %d: %s", end.Reason, end.ExitCode, lines[len(lines)-1])
		}
	}
	return pod.Status.Reason + " " + pod.Status.Message
}

// runEngine makes the engine pods match status.attachment.
func (p *pass) runEngine(ctx context.Context) error {
	pods, err := p.ownPods(ctx, engineComponent, p.status.VolumeID)
	if err != nil {
		return err
	}
	var current *corev1.Pod
	for i := range pods {
		if pod := pods[i].DeepCopy(); p.status.Attachment != nil && pod.Name == p.status.Attachment.Pod {
			current = pod
		} else if err := p.stopEngine(ctx, pod); err != nil {
			return err
		}
	}
	if err := p.lendSource(ctx); err != nil {
		return err
	}
	if p.status.Attachment != nil {
		return p.superviseEngine(ctx, current)
	}
	if len(pods) > 0 || p.status.RequestedNode != "" {
		return nil
	}
	return p.removeSecret(ctx, engineSecret(p.status.VolumeID))
}

func (p *pass) removeSecret(ctx context.Context, name string) error {
	secret, err := find(ctx, p, p.options.Namespace, name, &corev1.Secret{})
	if secret == nil {
		return err
	}
	return p.remove(ctx, secret)
}

// stopEngine does not wait for a node that cannot confirm. The next engine fences this one.
func (p *pass) stopEngine(ctx context.Context, pod *corev1.Pod) error {
	node, err := find(ctx, p, "", pod.Spec.NodeName, &corev1.Node{})
	switch {
	case err != nil:
		return err
	case nodeUnreachable(node):
		return p.remove(ctx, pod, client.GracePeriodSeconds(0))
	}
	// Nothing else tells of the node's death, now that the volume is not requested there.
	p.requeueWithin(5 * time.Second)
	if deleting(pod) {
		return nil
	}
	return p.remove(ctx, pod)
}

// superviseEngine starts the engine if pod is nil, and otherwise keeps its orders current.
func (p *pass) superviseEngine(ctx context.Context, pod *corev1.Pod) error {
	volume, err := describe(p.volume)
	if err != nil {
		return err
	}
	secret := &corev1.Secret{ObjectMeta: p.ownMeta(engineSecret(p.status.VolumeID), engineComponent)}
	if err := p.ensureCertificate(ctx, secret, pki.Identity{Role: pki.RoleEngine, Volume: volume.ID}); err != nil {
		return err
	}
	p.requeueWithin(renewalInterval)
	orders, err := p.orders(ctx)
	if err != nil {
		return err
	}
	if pod == nil {
		return p.startEngine(ctx, orders)
	}
	if pod.Annotations[ordersAnnotation] != orders {
		before := client.MergeFrom(pod.DeepCopy())
		metav1.SetMetaDataAnnotation(&pod.ObjectMeta, ordersAnnotation, orders)
		err = client.IgnoreNotFound(p.Patch(ctx, pod, before))
	}
	return errors.Join(err, p.protectEngine(ctx, pod))
}

func (p *pass) startEngine(ctx context.Context, orders string) error {
	node, err := find(ctx, p, "", p.status.Attachment.Node, &corev1.Node{})
	if node == nil || p.status.Attachment.PodUID != "" {
		return err
	}
	if err = client.IgnoreAlreadyExists(p.Create(ctx, p.enginePod(p.volume, node, orders))); err != nil {
		p.warn(p.volume, "EngineRefused", "cannot create the engine's pod: %v", err)
	}
	return err
}

// protectEngine keeps a drain from evicting the engine. It goes when its consumer has gone.
func (p *pass) protectEngine(ctx context.Context, pod *corev1.Pod) error {
	name := engineSecret(p.status.VolumeID)
	budget, err := find(ctx, p, pod.Namespace, name, &policyv1.PodDisruptionBudget{})
	switch {
	case err != nil || deleting(pod) || p.status.Attachment.Background:
		return err
	case budget != nil && metav1.IsControlledBy(budget, pod):
		return nil
	case budget != nil:
		// The last engine's, which the garbage collector has yet to take.
		if err := p.remove(ctx, budget); err != nil {
			return err
		}
	}
	budget = &policyv1.PodDisruptionBudget{
		ObjectMeta: p.ownMeta(name, engineComponent),
		Spec: policyv1.PodDisruptionBudgetSpec{
			Selector:     &metav1.LabelSelector{MatchLabels: map[string]string{v1alpha1.VolumeIDLabel: p.status.VolumeID}},
			MinAvailable: new(intstr.FromInt32(1)),
		},
	}
	budget.OwnerReferences = controlledBy("v1", "Pod", pod)
	return client.IgnoreAlreadyExists(p.Create(ctx, budget))
}

func (p *pass) orders(ctx context.Context) (string, error) {
	abandoned, err := p.abandoned(ctx)
	if err != nil {
		return "", err
	}
	orders := handoff.Orders{
		Volume: p.locate(p.volume), MinEpoch: uint64(p.status.Attachment.Epoch), MaxEpoch: uint64(p.status.GrantedEpoch),
		SizeBytes: p.volume.GrantedBytes(), Abandoned: abandoned && !p.status.Attachment.Background,
	}
	orders.Take, orders.Drop = p.snapshotOrders()
	if p.volume.Spec.VolumeMode != corev1.PersistentVolumeBlock {
		orders.FSType, orders.Format = string(p.volume.Spec.FSType), !p.status.Initialized && p.volume.Spec.Source == nil
	}
	if awaitsCopy(p.volume) {
		orders.Source = &handoff.Source{Volume: p.locate(p.original), SnapshotID: sourceSnapshot(p.volume)}
	}
	text, err := json.Marshal(orders)
	return string(text), err
}

func (p *pass) locate(volume *v1alpha1.CodedVolume) handoff.Volume {
	code := codeOf(volume)
	located := handoff.Volume{
		VolumeID: volume.Status.VolumeID, Name: fullName(volume), MinWriteShards: minWriteShards(volume),
		K: code.K, R: code.R, Construction: code.Construction, ParityRepair: code.ParityRepair,
	}
	for _, node := range currentNodes(volume) {
		located.Agents = append(located.Agents, handoff.Agent{Node: node, Address: p.round.survey.address(node)})
	}
	return located
}
