package main

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/codedvolume/codedvolume/internal/engine/holder"
	"github.com/codedvolume/codedvolume/internal/plain"
)

func newHolderCommand() *cobra.Command {
	var (
		socket string
		config holder.Config
		log    terminationLog
	)
	cmd := &cobra.Command{
		Use:    "holder --socket FILE",
		Short:  "Keep one block device while its engines come and go",
		Hidden: true,
		Args:   cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if socket == "" {
				return errors.New("give --socket, as the engine's --holder names it")
			}
			config.Logger = startLogging(cmd)
			config.Offered = func(path string) { config.Logger.Info("holding", "device", path) }
			shrink()
			return exitWith(0, log.write(holder.Serve(cmd.Context(), socket, config)))
		},
	}
	log.register(cmd)
	cmd.Flags().StringVar(&socket, "socket", "", "`file` to take engines on, which must not exist")
	cmd.Flags().StringVar(&config.Tag, "tag", "", "`name` of the device, as the engine has it")
	cmd.Flags().DurationVar(&config.Patience, "engine-timeout", holder.DefaultPatience, "how long I/O waits while there is no engine, before the device fails")
	return cmd
}

// terminationLog is the file from which the kubelet takes a container's last words.
type terminationLog string

func (l *terminationLog) register(cmd *cobra.Command) {
	cmd.Flags().StringVar((*string)(l), "termination-log", "/dev/termination-log", "`file` to write why the device has ended to, if it exists")
}

// write records why the device has ended for good, on one line, and returns that. A nil cause is a clean stop.
func (l terminationLog) write(cause error) error {
	line := "stopped cleanly"
	if cause != nil {
		line = strings.Join(strings.Fields(plain.Error(cause)), " ")
	}
	if file, err := os.OpenFile(string(l), os.O_WRONLY|os.O_TRUNC, 0); err == nil {
		_, _ = fmt.Fprintln(file, line) // The log has it too.
		_ = file.Close()
	}
	return errors.New(line)
}
