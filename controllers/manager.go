// Package controllers is the manager. It runs an agent on each storage node, places shards,
// makes claims, starts engines, orders repairs and reports status. It touches no data.
//
// The rules are in internal/manager/policy. This package gathers their inputs from Kubernetes and
// from the agents, and carries out what they return. The fleet polls every agent, and looks after
// what concerns many volumes: the plan of repairs, the agents' disruption budgets, and upgrades.
// Each kind of the API has a reconciler. Each BackupRepository also has a worker, which talks to S3.
package controllers

import (
	"context"
	"errors"
	"fmt"
	"time"

	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/events"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// Options configure the manager. The chart writes them from its values.
type Options struct {
	// Namespace is the operator's. Agents, engines and certificates live there.
	Namespace string `json:"namespace"`
	// Pods holds what agent and engine pods share.
	Pods PodOptions `json:"pods"`
	// Agent configures the agents, and so says which nodes keep shards.
	Agent AgentOptions `json:"agent"`
	// EngineResources are those of each engine's container.
	EngineResources corev1.ResourceRequirements `json:"engineResources"`
	// EngineMapCache, unless zero, replaces the default memory of each engine for pages of its block map.
	EngineMapCache resource.Quantity `json:"engineMapCache"`
	// HolderResources are those of the container that keeps an engine's device.
	HolderResources corev1.ResourceRequirements `json:"holderResources"`
	// LiveUpgrade moves running engines to the image in Pods.
	LiveUpgrade bool `json:"liveUpgrade"`
	// EngineMetricsSecret, unless empty, names a Secret in the namespace. Engines then give their metrics only to
	// callers that bear its key `token`.
	EngineMetricsSecret string `json:"engineMetricsSecret"`
	// Backups configures the pods that upload and verify backups.
	Backups BackupOptions `json:"backups"`
	// OvercommitPercent is how much of a disk may be promised to volumes.
	OvercommitPercent int64 `json:"overcommitPercent"`
	// RepairsPerNode bounds the shards that a node rebuilds at once.
	RepairsPerNode int `json:"repairsPerNode"`
	// Rebalance configures the moves that the manager begins by itself.
	Rebalance RebalanceOptions `json:"rebalance"`
	// Failover lets the manager move consumers off a node that is unreachable.
	Failover bool `json:"failover"`
	// EvictOnCordon moves the shards off a cordoned node, and holds its drain until they have moved.
	EvictOnCordon bool `json:"evictOnCordon"`
	// PollInterval is the time between rounds of polling. The default is 2s.
	PollInterval time.Duration `json:"-"`

	// Unless zero, these replace policy.RecoveryDelay, policy.ProofTime and handoff.ReportPort.
	recoveryDelay time.Duration
	proofTime     time.Duration
	reportPort    int
}

// PodOptions hold what agent and engine pods share.
type PodOptions struct {
	Image             string                        `json:"image"`
	ImagePullPolicy   corev1.PullPolicy             `json:"imagePullPolicy"`
	ImagePullSecrets  []corev1.LocalObjectReference `json:"imagePullSecrets"`
	PriorityClassName string                        `json:"priorityClassName"`
	// ServiceAccountName is what admission judges the pods by. They get no token of it.
	ServiceAccountName string `json:"serviceAccountName"`
}

// AgentOptions configure the agents.
type AgentOptions struct {
	// DataDir is the directory on each node that keeps its shards.
	DataDir string `json:"dataDir"`
	Port    int32  `json:"port"`
	// SELinuxType is a type that may use DataDir, on a node that has SELinux. The default is spc_t.
	SELinuxType string `json:"seLinuxType"`
	// Args are added to the agent's command line.
	Args []string `json:"args"`
	// NodeSelector and Tolerations say which nodes keep shards.
	NodeSelector map[string]string           `json:"nodeSelector"`
	Tolerations  []corev1.Toleration         `json:"tolerations"`
	Resources    corev1.ResourceRequirements `json:"resources"`
}

// BackupOptions configure the pods that upload and verify backups.
type BackupOptions struct {
	// Concurrency bounds how many run at once in the cluster. The default is 4.
	Concurrency int `json:"concurrency"`
	// Resources replace the defaults one by one. The default memory limit grows with the volume.
	Resources corev1.ResourceRequirements `json:"resources"`
}

func (o *Options) validate() error {
	switch {
	case o.Namespace == "", o.Pods.Image == "", o.Agent.DataDir == "", o.Agent.Port == 0:
		return errors.New("namespace, pods.image, agent.dataDir and agent.port are required")
	case o.OvercommitPercent < 1 || o.OvercommitPercent > 10000:
		return fmt.Errorf("overcommitPercent is %d: use 1 to 10000", o.OvercommitPercent)
	case o.Backups.Concurrency < 0:
		return fmt.Errorf("backups.concurrency is %d: use 1 or more", o.Backups.Concurrency)
	case !o.EngineMapCache.IsZero() && o.EngineMapCache.CmpInt64(1<<20) < 0:
		return fmt.Errorf("engineMapCache is %s: use 1Mi or more", &o.EngineMapCache)
	case o.RepairsPerNode < 1:
		return fmt.Errorf("repairsPerNode is %d: use 1 or more", o.RepairsPerNode)
	}
	return o.Rebalance.validate()
}

func (o *Options) settings() policy.Settings {
	return policy.Settings{
		OvercommitPercent: o.OvercommitPercent, RepairsPerNode: o.RepairsPerNode, EvictOnCordon: o.EvictOnCordon, PollInterval: o.PollInterval,
	}
}

// NewScheme returns the types that the operator works with.
func NewScheme() (*runtime.Scheme, error) {
	scheme := runtime.NewScheme()
	builder := runtime.NewSchemeBuilder(corev1.AddToScheme, policyv1.AddToScheme, storagev1.AddToScheme, v1alpha1.AddToScheme)
	return scheme, builder.AddToScheme(scheme)
}

// cluster is what every part of the manager works with.
type cluster struct {
	// Client reads from the cache.
	client.Client

	// live reads from the API server, where a stale answer could do harm.
	live    client.Reader
	events  events.EventRecorder
	issuer  *issuer
	options Options
	starts  podStarts
}

// NewManager returns a manager that is ready to start. It sets the scheme and the cache in
// runtimeOptions, and makes the certificate authority if there is none.
func NewManager(ctx context.Context, config *rest.Config, runtimeOptions ctrl.Options, options Options) (ctrl.Manager, error) {
	if err := options.validate(); err != nil {
		return nil, err
	}
	if options.PollInterval == 0 {
		options.PollInterval = 2 * time.Second
	}
	scheme, err := NewScheme()
	if err != nil {
		return nil, err
	}
	runtimeOptions.Scheme, runtimeOptions.Cache = scheme, cacheOptions(options.Namespace)
	mgr, err := ctrl.NewManager(config, runtimeOptions)
	if err != nil {
		return nil, err
	}
	if err := addIndexes(ctx, mgr.GetFieldIndexer()); err != nil {
		return nil, err
	}

	c := &cluster{Client: mgr.GetClient(), live: mgr.GetAPIReader(), events: mgr.GetEventRecorder("codedvolume"), options: options}
	if c.issuer, err = newIssuer(ctx, c); err != nil {
		return nil, fmt.Errorf("load the certificate authority: %w", err)
	}
	f := newFleet(c)
	return mgr, errors.Join(
		mgr.Add(f),
		mgr.Add(newExporter(f)),
		mgr.Add(&capacityPublisher{cluster: c, fleet: f}),
		newVolumeReconciler(c, f).register(mgr),
		(&nodeReconciler{cluster: c, fleet: f}).register(mgr),
		registerMounts(ctx, mgr, c),
		registerBackups(ctx, mgr, c, f),
		registerRestores(ctx, mgr, c, f),
		registerSchedules(ctx, mgr, c, f),
	)
}

// find reads an object into obj, and returns nil if there is none.
func find[T client.Object](ctx context.Context, reader client.Reader, namespace, name string, obj T) (T, error) {
	if err := reader.Get(ctx, client.ObjectKey{Namespace: namespace, Name: name}, obj); err != nil {
		var none T
		return none, client.IgnoreNotFound(err)
	}
	return obj, nil
}

// remove deletes this very object, and never a later one of its name.
func (c *cluster) remove(ctx context.Context, obj client.Object, options ...client.DeleteOption) error {
	return ignoreStale(c.Delete(ctx, obj, append(options, client.Preconditions{UID: new(obj.GetUID())})...))
}

func deleting(obj client.Object) bool { return !obj.GetDeletionTimestamp().IsZero() }
