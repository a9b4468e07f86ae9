package main

import (
	"context"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/spf13/cobra"
	"golang.org/x/net/netutil"

	"github.com/codedvolume/codedvolume/internal/engine"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
)

// These bound what scrapes can cost a process that is in the I/O path.
const (
	maxScrapers   = 16
	scrapeTimeout = 10 * time.Second
)

func newEngineCommand() *cobra.Command {
	var (
		security     securityFlags
		readyAddress string
		config       = engine.Config{DeviceDir: handoff.DeviceDir, AbandonAfter: 20 * time.Second}
	)
	cmd := &cobra.Command{
		Use:    "engine",
		Short:  "Serve one volume as a block device, on the manager's orders",
		Hidden: true,
		Args:   cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if config.DialOptions, err = security.dialOptions(); err != nil {
				return err
			}
			collectEarly()
			config.Logger = newLogger()
			registry := prometheus.NewRegistry()
			config.Metrics = registry
			config.Ready = func() error { return serveMetrics(cmd.Context(), readyAddress, registry) }
			return engine.Run(cmd.Context(), config)
		},
	}
	security.register(cmd)
	cmd.Flags().StringVar(&config.OrdersFile, "orders", "/etc/codedvolume/orders/orders.json", "`file` with the manager's orders")
	cmd.Flags().StringVar(&config.Tag, "tag", "", "`name` of the device, which no other may ever have: the UID of the pod")
	cmd.Flags().StringVar(&readyAddress, "ready-address", ":7001", "`address` to serve /metrics on, once the device is ready")
	return cmd
}

// serveMetrics opens a port until ctx ends. That it is open tells the kubelet that the engine is ready.
func serveMetrics(ctx context.Context, address string, metrics prometheus.Gatherer) error {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return err
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(metrics, promhttp.HandlerOpts{}))
	server := &http.Server{Handler: mux, ReadTimeout: scrapeTimeout, WriteTimeout: scrapeTimeout, MaxHeaderBytes: 16 << 10}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	go func() { _ = server.Serve(netutil.LimitListener(listener, maxScrapers)) }()
	return nil
}
