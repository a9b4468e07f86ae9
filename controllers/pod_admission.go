package controllers

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/resource"
	podresource "k8s.io/component-helpers/resource"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

const (
	// fitAttempts bounds how often a pod's requests are lowered. A webhook may raise them again.
	fitAttempts = 3
	// maxUnscheduled bounds how many of the pods that have no node are looked at.
	maxUnscheduled = 200
	// schedulingPatience is how long a pod with no word from a scheduler may be on its way to a node.
	schedulingPatience = 2 * time.Minute
	// refusalMemory is how long a refusal is recalled after the last attempt.
	refusalMemory = 2 * time.Minute
)

// optionalResources are those whose requests a container can do without.
var optionalResources = []corev1.ResourceName{corev1.ResourceCPU, corev1.ResourceMemory, corev1.ResourceEphemeralStorage}

// podStarts is what the reconcilers share about starting agents and engines. The zero value is ready.
type podStarts struct {
	// turns keeps two pods from being given the same room. Nodes share them by hash.
	turns [64]sync.Mutex

	mu       sync.Mutex
	refusals map[string]podRefusal // by pod
}

// podRefusal is why a pod has not been started. The zero value is none.
type podRefusal struct {
	cause       error
	first, last time.Time
}

func (s *podStarts) refusalOf(pod string) podRefusal {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.refusals[pod]
}

// ofEngine returns why the engine in status.attachment has no pod yet.
func (s *podStarts) ofEngine(seen *observation) podRefusal {
	if engine := seen.volume.Status.Attachment; engine != nil && engine.PodUID == "" && seen.enginePod == nil {
		return s.refusalOf(engine.Pod)
	}
	return podRefusal{}
}

func (s *podStarts) record(pod string, cause error, now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.refusals == nil {
		s.refusals = map[string]podRefusal{}
	}
	maps.DeleteFunc(s.refusals, func(name string, r podRefusal) bool {
		return now.Sub(r.last) > refusalMemory || name == pod && cause == nil
	})
	if cause != nil {
		r, known := s.refusals[pod]
		if r.cause, r.last = cause, now; !known {
			r.first = now
		}
		s.refusals[pod] = r
	}
}

// startGap is the least time between two attempts to start a pod, each of which lists its node's pods.
func (o *Options) startGap() time.Duration { return 2 * o.PollInterval }

// startPod creates an agent or an engine, but never one that the kubelet would kill another pod for. It lowers
// the requests of the pod's own containers to what the node has free, and fails if that is not enough.
func (c *cluster) startPod(ctx context.Context, pod *corev1.Pod) error {
	if r := c.starts.refusalOf(pod.Name); time.Since(r.last) < c.options.startGap() {
		return r.cause
	}
	turn := &c.starts.turns[crc32.ChecksumIEEE([]byte(pod.Spec.NodeName))%uint32(len(c.starts.turns))]
	turn.Lock()
	defer turn.Unlock()
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()

	pod = pod.DeepCopy()
	leaveMeshes(pod)
	err := c.fitPod(ctx, pod)
	if err == nil {
		err = c.Create(ctx, pod)
	}
	err = client.IgnoreAlreadyExists(err)
	c.starts.record(pod.Name, err, time.Now())
	return err
}

// fitPod goes by the pod as the API server would store it, with what LimitRanges and webhooks add.
func (c *cluster) fitPod(ctx context.Context, pod *corev1.Pod) error {
	node := pod.Spec.NodeName
	var short []string
	for range fitAttempts {
		stored := pod.DeepCopy()
		if err := c.Create(ctx, stored, client.DryRunAll); len(short) > 0 && (apierrors.IsForbidden(err) || apierrors.IsInvalid(err)) {
			return fmt.Errorf("%w, since smaller requests are refused: %w", noRoom(node, short), err)
		} else if err != nil {
			return err
		}
		admission, err := c.observeRoom(ctx, node)
		if err != nil {
			return fmt.Errorf("find out whether node %s has room: %w", node, err)
		}
		admission.Requests, admission.Optional = requestsOf(stored), optionalRequests(stored)
		cuts, lacking := policy.Admit(admission)
		if len(lacking) > 0 {
			return noRoom(node, lacking)
		}
		if short = slices.Sorted(maps.Keys(cuts)); len(short) == 0 {
			return nil
		}
		lowerRequests(pod, stored, cuts)
	}
	return noRoom(node, short)
}

// lowerRequests takes the cuts off what the stored pod's own containers request. A holder gives first, since it
// is idle while its engine works.
func lowerRequests(pod, stored *corev1.Pod, cuts policy.Amounts) {
	for _, container := range ownContainers(pod) {
		own, requested := &containerNamed(pod, container).Resources, amountsOf(containerNamed(stored, container).Resources.Requests)
		if own.Requests == nil {
			own.Requests = corev1.ResourceList{}
		}
		for name, cut := range cuts {
			cut = min(cut, requested[name])
			cuts[name] -= cut
			// A zero must be spelled out. A missing request is filled in from a limit or a LimitRange.
			own.Requests[corev1.ResourceName(name)] = quantityOf(name, requested[name]-cut)
		}
	}
}

// containerNamed returns an empty container if the pod has none of that name.
func containerNamed(pod *corev1.Pod, name string) *corev1.Container {
	if i := slices.IndexFunc(pod.Spec.Containers, func(c corev1.Container) bool { return c.Name == name }); i >= 0 {
		return &pod.Spec.Containers[i]
	}
	return &corev1.Container{}
}

func noRoom(node string, resources []string) error {
	if slices.Contains(resources, policy.PodSlots) {
		return fmt.Errorf("node %s has all the pods that it may: move one to another node, or raise its kubelet's maxPods", node)
	}
	return fmt.Errorf("node %s has too little %s free: move a pod to another node", node, strings.Join(resources, " and "))
}

// observeRoom asks the API server, since the cache lags and keeps no requests. It reads the pods that have no
// node first, so that one which is bound meanwhile is counted twice rather than not at all.
func (c *cluster) observeRoom(ctx context.Context, node string) (admission policy.AdmissionCase, err error) {
	var nodes corev1.NodeList
	var unscheduled, residents corev1.PodList
	if err := errors.Join(
		c.live.List(ctx, &nodes, client.MatchingFields{"metadata.name": node}),
		c.live.List(ctx, &unscheduled, client.MatchingFields{"spec.nodeName": ""}, client.Limit(maxUnscheduled)),
		c.live.List(ctx, &residents, client.MatchingFields{"spec.nodeName": node}),
	); err != nil {
		return admission, err
	}
	if len(nodes.Items) == 0 {
		return admission, errors.New("the Node is gone")
	}
	admission.Allocatable = amountsOf(nodes.Items[0].Status.Allocatable)
	for _, pod := range slices.Concat(residents.Items, unscheduled.Items) {
		switch nominated := pod.Status.NominatedNodeName; {
		case podEnded(&pod):
		case pod.Spec.NodeName == node, nominated == node:
			admission.Residents = append(admission.Residents, requestsOf(&pod))
		case nominated == "" && awaitsScheduler(&pod):
			admission.Rivals = append(admission.Rivals, requestsOf(&pod))
		}
	}
	return admission, nil
}

func awaitsScheduler(pod *corev1.Pod) bool {
	return time.Since(pod.CreationTimestamp.Time) < schedulingPatience &&
		!slices.ContainsFunc(pod.Status.Conditions, func(c corev1.PodCondition) bool { return c.Type == corev1.PodScheduled })
}

// requestsOf counts as the scheduler does: with init containers, overhead, and the larger side of a resize.
func requestsOf(pod *corev1.Pod) policy.Amounts {
	amounts := amountsOf(podresource.PodRequests(pod, podresource.PodResourcesOptions{
		UseStatusResources: true, InPlacePodLevelResourcesVerticalScalingEnabled: true,
	}))
	amounts[policy.PodSlots] = 1
	return amounts
}

func optionalRequests(pod *corev1.Pod) policy.Amounts {
	optional := policy.Amounts{}
	for _, container := range ownContainers(pod) {
		requested := amountsOf(containerNamed(pod, container).Resources.Requests)
		for _, name := range optionalResources {
			optional[string(name)] += requested[string(name)]
		}
	}
	return optional
}

// amountsOf counts CPU in thousandths.
func amountsOf(list corev1.ResourceList) policy.Amounts {
	amounts := policy.Amounts{}
	for name, quantity := range list {
		if amounts[string(name)] = quantity.Value(); name == corev1.ResourceCPU {
			amounts[string(name)] = quantity.MilliValue()
		}
	}
	return amounts
}

func quantityOf(name string, amount int64) resource.Quantity {
	if name == string(corev1.ResourceCPU) {
		return *resource.NewMilliQuantity(amount, resource.DecimalSI)
	}
	return *resource.NewQuantity(amount, resource.BinarySI)
}
