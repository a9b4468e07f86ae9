package main

import (
	"context"
	"fmt"
	"log/slog"
	"os"

	"github.com/go-logr/logr"
	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/client-go/rest"
	"k8s.io/klog/v2"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/healthz"
	metrics "sigs.k8s.io/controller-runtime/pkg/metrics/server"
	"sigs.k8s.io/yaml"

	"github.com/codedvolume/codedvolume/controllers"
)

func newManagerCommand() *cobra.Command {
	var configFile, podName, healthAddress, metricsAddress string
	var liveUpgrade, rebalance bool
	cmd := &cobra.Command{
		Use:    "manager",
		Short:  "Run the Kubernetes operator",
		Hidden: true,
		Args:   cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx, logger := cmd.Context(), startLogging(cmd)
			collectEarly()
			go limitMemory(ctx)
			defer startProfile(logger, "manager")()
			options, err := readManagerOptions(configFile)
			if err != nil {
				return err
			}
			options.LiveUpgrade = options.LiveUpgrade && liveUpgrade
			options.Rebalance.Enabled = options.Rebalance.Enabled && rebalance
			config, api, err := connectKubernetes(logger)
			if err != nil {
				return err
			}
			if options.Pods.Image == "" {
				if options.Pods.Image, err = imageOf(ctx, api, options.Namespace, podName); err != nil {
					return err
				}
			}
			mgr, err := controllers.NewManager(ctx, config, ctrl.Options{
				LeaderElection:                true,
				LeaderElectionID:              "codedvolume-manager",
				LeaderElectionNamespace:       options.Namespace,
				LeaderElectionReleaseOnCancel: true,
				HealthProbeBindAddress:        healthAddress,
				Metrics:                       metrics.Options{BindAddress: metricsAddress},
			}, options)
			if err != nil {
				return err
			}
			if err := mgr.AddHealthzCheck("ping", healthz.Ping); err != nil {
				return err
			}
			return mgr.Start(ctx)
		},
	}
	cmd.Flags().StringVar(&configFile, "config", "/etc/codedvolume/manager.yaml", "`file` of options, as the chart writes it")
	cmd.Flags().StringVar(&podName, "pod-name", "", "the manager's own pod, whose image agents and engines use unless the options name one")
	cmd.Flags().StringVar(&healthAddress, "health-address", ":8081", "`address` for /healthz")
	cmd.Flags().StringVar(&metricsAddress, "metrics-address", ":8080", "`address` for /metrics, or 0 for none")
	cmd.Flags().BoolVar(&liveUpgrade, "live-upgrade", true, "move running engines to the manager's image, unless the options turn that off")
	cmd.Flags().BoolVar(&rebalance, "rebalance", true, "move shards to even out the disks and to follow selectors, unless the options turn that off")
	return cmd
}

func readManagerOptions(path string) (options controllers.Options, err error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return options, err
	}
	if err := yaml.UnmarshalStrict(text, &options); err != nil {
		return options, fmt.Errorf("read %s: %w", path, err)
	}
	return options, nil
}

// imageOf reads the image from the pod, where Helm, kustomize or a mirror's webhook put it.
func imageOf(ctx context.Context, api client.Reader, namespace, name string) (string, error) {
	var pod corev1.Pod
	if err := api.Get(ctx, client.ObjectKey{Namespace: namespace, Name: name}, &pod); err != nil {
		return "", fmt.Errorf("find the manager's own image: %w", err)
	}
	for _, container := range pod.Spec.Containers {
		if container.Name == "manager" {
			return container.Image, nil
		}
	}
	return "", fmt.Errorf("pod %s has no container named manager", name)
}

// connectKubernetes returns a client with no cache, and sends the libraries' logs to logger.
func connectKubernetes(logger *slog.Logger) (*rest.Config, client.Client, error) {
	ctrl.SetLogger(logr.FromSlogHandler(logger.Handler()))
	klog.SetSlogLogger(logger)
	config, err := ctrl.GetConfig()
	if err != nil {
		return nil, nil, err
	}
	scheme, err := controllers.NewScheme()
	if err != nil {
		return nil, nil, err
	}
	api, err := client.NewWithWatch(config, client.Options{Scheme: scheme})
	return config, api, err
}
