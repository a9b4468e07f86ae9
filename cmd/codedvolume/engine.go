package main

import (
	"context"
	"errors"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/spf13/cobra"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/engine/holder"
	"github.com/codedvolume/codedvolume/internal/engine/pod"
	"github.com/codedvolume/codedvolume/internal/transport/pki"
)

const checkHolderFlag = "check-holder"

type engineFlags struct {
	security     securityFlags
	readyAddress string
	sourceTLSDir string
	tokenFile    string
	holderSocket string
	log          terminationLog
	config       pod.Config
}

func newEngineCommand() *cobra.Command {
	var holderVersion int
	f := engineFlags{config: pod.Config{AbandonAfter: 20 * time.Second}}
	cmd := &cobra.Command{
		Use:    "engine",
		Short:  "Serve one volume as a block device, on the manager's orders",
		Hidden: true,
		Args:   cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if cmd.Flags().Changed(checkHolderFlag) {
				return holder.CheckVersion(holderVersion)
			}
			if f.config.Logger = startLogging(cmd); holder.Supervised() {
				return f.live(cmd.Context())
			}
			return f.supervise(cmd.Context())
		},
	}
	f.security.register(cmd)
	f.log.register(cmd)
	cmd.Flags().StringVar(&f.holderSocket, "holder", "", "socket `file` of the holder that keeps the device; without it, the device ends with this command")
	cmd.Flags().IntVar(&holderVersion, checkHolderFlag, 0, "only check that this build can resume under a holder of this `version`")
	cmd.Flags().StringVar(&f.config.OrdersFile, "orders", "/etc/codedvolume/orders/orders.json", "`file` with the manager's orders")
	cmd.Flags().StringVar(&f.config.DeviceDir, "device-dir", handoff.DeviceDir, "`directory` to announce the device in")
	cmd.Flags().StringVar(&f.sourceTLSDir, "source-tls-dir", "", "`directory` with the certificate that reads the volume's source")
	cmd.Flags().StringVar((*string)(&f.config.Keys), "key-dir", "", "`directory` with the passphrases of an encrypted volume")
	cmd.Flags().StringVar(&f.config.Repository.SecretDir, "repository-secret-dir", "", "`directory` with the Secret of the repository that the volume is restored from")
	cmd.Flags().StringVar(&f.tokenFile, "metrics-token-file", "", "`file` with the bearer token without which /metrics is refused")
	cmd.Flags().StringVar(&f.config.Tag, "tag", "", "`name` of the device, which no other may ever have: the UID of the pod")
	cmd.Flags().StringVar(&f.readyAddress, "ready-address", ":7001", "`address` to serve /metrics on, once the device is ready")
	return cmd
}

// supervise runs engines as children. Under --holder it exits with 0 once the device has ended, however that came
// about, since the kubelet restarts the container after any other code.
func (f *engineFlags) supervise(ctx context.Context) error {
	shrink()
	if f.holderSocket == "" {
		return exitLike(holder.HoldAndSupervise(ctx, holder.Config{Logger: f.config.Logger}))
	}
	code, err := holder.Supervise(ctx, f.holderSocket, f.config.Logger)
	if errors.Is(err, holder.ErrGone) {
		return exitWith(0, f.log.write(err))
	}
	if code == holder.ExitEnded {
		code = 0
	}
	return exitLike(code, err)
}

// live is one of those children.
func (f *engineFlags) live(ctx context.Context) error {
	code, err := holder.Live(ctx, f.serve)
	if f.holderSocket != "" && (code == 0 || code == holder.ExitEnded) {
		if errors.Is(err, holder.ErrGone) {
			err = holder.CauseAt(f.holderSocket)
		}
		err = f.log.write(err)
	}
	return exitWith(code, err)
}

func (f *engineFlags) serve(ctx context.Context, h *holder.Client) (err error) {
	config := f.config
	if config.DialOptions, err = f.security.dialOptions(); err != nil {
		return err
	}
	config.Holder, config.SourceDialOptions = h, config.DialOptions
	if f.sourceTLSDir != "" {
		config.SourceDialOptions = pki.NewCredentials(func() (pki.Bundle, error) { return pki.ReadBundle(f.sourceTLSDir) }).DialOptions()
	}
	collectEarly()
	napLonger()
	registry := prometheus.NewRegistry()
	config.Metrics = registry
	// That the port is open tells the kubelet that the engine is ready.
	config.Ready = func() error {
		return serveHTTP(ctx, f.readyAddress, "GET /metrics", requireToken(f.tokenFile, promhttp.HandlerFor(registry, promhttp.HandlerOpts{})))
	}
	return pod.Run(ctx, config)
}
