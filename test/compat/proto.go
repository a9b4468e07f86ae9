package compat

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
)

// bufConfig guards the wire, and the names that generated code and JSON use. The Go package is
// internal, so it may move.
const bufConfig = `{"version": "v2", "breaking": {"use": ["PACKAGE", "WIRE_JSON"], "except": ["FILE_SAME_GO_PACKAGE"]}}`

// bufFoundBreaks is buf's exit code when it has something to report.
const bufFoundBreaks = 100

// ProtoBreaks has the program buf list the changes between two trees that could stop a client of the RPCs.
func ProtoBreaks(ctx context.Context, buf, wasRoot, isRoot string) ([]Break, error) {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, buf, "breaking", "--error-format", "json", "--config", bufConfig,
		"--against-config", bufConfig, "--against", filepath.Join(wasRoot, "proto"))
	cmd.Dir, cmd.Stderr = filepath.Join(isRoot, "proto"), &stderr
	out, err := cmd.Output()
	if err != nil && (cmd.ProcessState.ExitCode() != bufFoundBreaks || len(out) == 0) {
		return nil, fmt.Errorf("%s: %w\n%s", cmd, err, &stderr)
	}
	var b breaks
	for line := range bytes.Lines(out) {
		var finding struct{ Type, Message string }
		if err := json.Unmarshal(line, &finding); err != nil {
			return nil, errors.Join(fmt.Errorf("buf printed %q", line), err)
		}
		b.add(finding.Type, finding.Message)
	}
	return b, nil
}
