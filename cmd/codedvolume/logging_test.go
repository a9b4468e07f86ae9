package main

import (
	"log"
	"log/slog"
	"os/exec"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/grpclog"
)

func TestEveryLoggerOfAServerIsQueued(t *testing.T) {
	t.Setenv("GRPC_GO_LOG_SEVERITY_LEVEL", "")
	stalled := make(chan struct{})
	stdout, stderr := &logReader{turns: stalled}, &logReader{turns: stalled}
	cmd := &cobra.Command{}
	cmd.SetOut(stdout)
	cmd.SetErr(stderr)

	startLogging(cmd).Info("from the command")
	slog.Warn("from slog")
	log.Print("from log")
	grpclog.Error("from grpc")
	grpclog.Warning("below the level")
	printf(cmd, "/dev/loop0\n")
	close(stalled)
	for _, out := range []any{cmd.OutOrStdout(), cmd.ErrOrStderr()} {
		out.(*lineQueue).flush(t.Context())
	}

	stdout.expect(t, "/dev/loop0")
	if got := stderr.text.String(); strings.Count(got, "from ") != 4 || strings.Count(got, "\n") != 4 {
		t.Errorf("want one line from each of four loggers, and got:\n%s", got)
	}
}

func TestAServersChildrenStillDieOfSIGPIPE(t *testing.T) {
	startLogging(&cobra.Command{})
	err := exec.CommandContext(t.Context(), "sh", "-c", "kill -PIPE $$").Run()
	if err == nil || !strings.Contains(err.Error(), "broken pipe") {
		t.Errorf("the child ended with %v", err)
	}
}
