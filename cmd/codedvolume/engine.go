package main

import (
	"context"
	"net"
	"time"

	"github.com/spf13/cobra"

	"github.com/codedvolume/codedvolume/internal/engine"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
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
			config.Ready = func() error { return answerProbes(cmd.Context(), readyAddress) }
			return engine.Run(cmd.Context(), config)
		},
	}
	security.register(cmd)
	cmd.Flags().StringVar(&config.OrdersFile, "orders", "/etc/codedvolume/orders/orders.json", "`file` with the manager's orders")
	cmd.Flags().StringVar(&config.Tag, "tag", "", "`name` of the device, which no other may ever have: the UID of the pod")
	cmd.Flags().StringVar(&readyAddress, "ready-address", ":7001", "`address` to listen on once the device is ready")
	return cmd
}

// answerProbes accepts connections and closes them, until ctx ends.
func answerProbes(ctx context.Context, address string) error {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			_ = conn.Close()
		}
	}()
	return nil
}
