// Package release gives tests and benchmarks the project's earlier releases. Their source comes with the
// tree, and hack/release checks it, unpacks it and builds it. The caller must run inside the module.
package release

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
)

// Release is the name of a release, such as 0.1.0.
type Release string

// All lists every release, oldest first. There is at least one.
func All(ctx context.Context) ([]Release, error) {
	out, err := script(ctx, "list")
	if err != nil {
		return nil, err
	}
	var all []Release
	for name := range strings.FieldsSeq(out) {
		all = append(all, Release(name))
	}
	if len(all) == 0 {
		return nil, errors.New("test/compat/releases/list names no release: restore it")
	}
	return all, nil
}

// Source returns the top folder of the release's source. It is shared, and must not be changed.
func (r Release) Source(ctx context.Context) (string, error) { return script(ctx, "source", string(r)) }

// Binary returns the path of one of the release's commands, such as codedvolume. The first call builds them.
func (r Release) Binary(ctx context.Context, command string) (string, error) {
	dir, err := script(ctx, "build", string(r))
	return filepath.Join(dir, command), err
}

func script(ctx context.Context, args ...string) (string, error) {
	module, err := output(ctx, "go", "env", "GOMOD")
	if err != nil {
		return "", err
	}
	return output(ctx, filepath.Join(filepath.Dir(module), "hack", "release"), args...)
}

func output(ctx context.Context, program string, args ...string) (string, error) {
	var stderr strings.Builder
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", cmd, err, &stderr)
	}
	return strings.TrimSpace(string(out)), nil
}
