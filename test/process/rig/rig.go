// Package rig runs the codedvolume binary as real processes, for tests and benchmarks.
// Each cluster has a network namespace of its own, so its traffic can be counted and can
// reach nothing else. It needs root.
package rig

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"time"
)

// Sizes in bytes.
const (
	KiB = 1 << 10
	MiB = 1 << 20
	GiB = 1 << 30
)

// T is the part of testing.T that a rig needs.
type T interface {
	Helper()
	Context() context.Context
	Cleanup(func())
	TempDir() string
	Failed() bool
	Logf(format string, args ...any)
	Fatalf(format string, args ...any)
}

// Build compiles codedvolume into dir, and returns its path. It must run inside the module.
// CODEDVOLUME_BINARY names a binary to use instead.
func Build(ctx context.Context, dir string) (string, error) {
	if os.Geteuid() != 0 {
		return "", fmt.Errorf("block devices and network namespaces need root, and this is user %d", os.Geteuid())
	}
	if path := os.Getenv("CODEDVOLUME_BINARY"); path != "" {
		return filepath.Abs(path)
	}
	path := filepath.Join(dir, "codedvolume")
	cmd := exec.CommandContext(ctx, "go", "build", "-o", path, "github.com/codedvolume/codedvolume/cmd/codedvolume")
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build codedvolume: %w\n%s", err, out)
	}
	return path, nil
}

// Must ends the test if err is not nil.
func Must(t T, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// Await polls until done reports true, and ends the test if that takes longer than limit.
func Await(t T, limit time.Duration, what string, done func() bool) {
	t.Helper()
	deadline := time.Now().Add(limit)
	for pause := 2 * time.Millisecond; !done(); pause = min(2*pause, 500*time.Millisecond) {
		Must(t, t.Context().Err())
		if time.Now().After(deadline) {
			t.Fatalf("waited %s for %s", limit, what)
		}
		time.Sleep(pause)
	}
}
