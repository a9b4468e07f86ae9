package main

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"runtime/pprof"
)

// profileVariable names a directory for CPU and heap profiles. It is for developers.
const profileVariable = "CODEDVOLUME_PROFILE_DIR"

// startProfile profiles the process until stop is called, if profileVariable is set.
func startProfile(logger *slog.Logger, part string) (stop func()) {
	dir := os.Getenv(profileVariable)
	if dir == "" {
		return func() {}
	}
	create := func(kind string) (*os.File, error) {
		return os.Create(filepath.Join(dir, fmt.Sprintf("%s-%d.%s", part, os.Getpid(), kind)))
	}
	cpu, err := create("cpu")
	if err == nil {
		err = pprof.StartCPUProfile(cpu)
	}
	if err != nil {
		logger.Warn("not profiling", "error", err)
		return func() {}
	}
	return func() {
		pprof.StopCPUProfile()
		heap, err := create("heap")
		if err == nil {
			err = errors.Join(pprof.WriteHeapProfile(heap), heap.Close())
		}
		if err = errors.Join(err, cpu.Close()); err != nil {
			logger.Warn("the profile is incomplete", "error", err)
		}
	}
}
