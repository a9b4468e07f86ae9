package main

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/spf13/cobra"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/engine/pod"
	"github.com/codedvolume/codedvolume/internal/transport/pki"
)

func newEngineCommand() *cobra.Command {
	var (
		security     securityFlags
		readyAddress string
		sourceTLSDir string
		tokenFile    string
		config       = pod.Config{DeviceDir: handoff.DeviceDir, AbandonAfter: 20 * time.Second}
	)
	cmd := &cobra.Command{
		Use:    "engine",
		Short:  "Serve one volume as a block device, on the manager's orders",
		Hidden: true,
		Args:   cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			config.Logger = startLogging(cmd)
			if config.DialOptions, err = security.dialOptions(); err != nil {
				return err
			}
			config.SourceDialOptions = config.DialOptions
			if sourceTLSDir != "" {
				config.SourceDialOptions = pki.NewCredentials(func() (pki.Bundle, error) { return pki.ReadBundle(sourceTLSDir) }).DialOptions()
			}
			collectEarly()
			napLonger()
			registry := prometheus.NewRegistry()
			config.Metrics = registry
			// That the port is open tells the kubelet that the engine is ready.
			config.Ready = func() error {
				return serveHTTP(cmd.Context(), readyAddress, "GET /metrics", requireToken(tokenFile, promhttp.HandlerFor(registry, promhttp.HandlerOpts{})))
			}
			return pod.Run(cmd.Context(), config)
		},
	}
	security.register(cmd)
	cmd.Flags().StringVar(&config.OrdersFile, "orders", "/etc/codedvolume/orders/orders.json", "`file` with the manager's orders")
	cmd.Flags().StringVar(&sourceTLSDir, "source-tls-dir", "", "`directory` with the certificate that reads the volume's source")
	cmd.Flags().StringVar((*string)(&config.Keys), "key-dir", "", "`directory` with the passphrases of an encrypted volume")
	cmd.Flags().StringVar(&config.Repository.SecretDir, "repository-secret-dir", "", "`directory` with the Secret of the repository that the volume is restored from")
	cmd.Flags().StringVar(&tokenFile, "metrics-token-file", "", "`file` with the bearer token without which /metrics is refused")
	cmd.Flags().StringVar(&config.Tag, "tag", "", "`name` of the device, which no other may ever have: the UID of the pod")
	cmd.Flags().StringVar(&readyAddress, "ready-address", ":7001", "`address` to serve /metrics on, once the device is ready")
	return cmd
}
