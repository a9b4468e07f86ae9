package main

import (
	"context"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/grpclog"
)

const (
	// outputQueueBytes holds about two thousand log lines.
	outputQueueBytes = 256 << 10
	// outputFlushLimit is how long a reader that has stalled can delay an exit.
	outputFlushLimit = 2 * time.Second
)

// startLogging returns the logger of a command that serves, and must be the first thing that it calls.
// Servers log under their locks, so from here on no output waits for its reader, and a reader that
// leaves does not end the process. Other commands keep both, as `status | head` expects.
func startLogging(cmd *cobra.Command) *slog.Logger {
	// Unlike an ignored signal, one that is caught is back to its default in children such as mkfs.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)

	root := cmd.Root()
	root.SetOut(&lineQueue{out: root.OutOrStdout(), limitBytes: outputQueueBytes})
	root.SetErr(&lineQueue{out: root.ErrOrStderr(), limitBytes: outputQueueBytes})
	logger := slog.New(slog.NewTextHandler(root.ErrOrStderr(), nil))
	// This also takes over package log, which go-fuse and net/http use.
	slog.SetDefault(logger)
	grpclog.SetLoggerV2(newGRPCLogger(root.ErrOrStderr()))
	return logger
}

// newGRPCLogger obeys the variables that set the level of gRPC's own logger, which is tied to os.Stderr.
func newGRPCLogger(out io.Writer) grpclog.LoggerV2 {
	// Each of these also gets the lines of the levels above it.
	infos, warnings, failures := io.Discard, io.Discard, io.Discard
	switch strings.ToLower(os.Getenv("GRPC_GO_LOG_SEVERITY_LEVEL")) {
	case "info":
		infos = out
	case "warning":
		warnings = out
	case "error", "":
		failures = out
	}
	verbosity, _ := strconv.Atoi(os.Getenv("GRPC_GO_LOG_VERBOSITY_LEVEL"))
	return grpclog.NewLoggerV2WithVerbosity(infos, warnings, failures, verbosity)
}

// flushOutput gives what startLogging has queued a last chance to be read.
func flushOutput(root *cobra.Command) {
	ctx, cancel := context.WithTimeout(context.Background(), outputFlushLimit)
	defer cancel()
	for _, out := range []io.Writer{root.OutOrStdout(), root.ErrOrStderr()} {
		if queue, ok := out.(*lineQueue); ok {
			queue.flush(ctx)
		}
	}
}
