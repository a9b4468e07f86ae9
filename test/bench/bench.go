package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"slices"
	"syscall"

	"github.com/codedvolume/codedvolume/pkg/msrcode"
	"github.com/codedvolume/codedvolume/test/process/rig"
)

var fourTwo = msrcode.Params{K: 4, R: 2, Construction: msrcode.AccessOptimal}

// bench is a running part. It is the rig's T.
type bench struct {
	options
	ctx context.Context
	// released is set if the release is a peer.
	ours, released build
	cleanups       []func()
	err            error // the first failure
}

// abort is what Fatalf panics with.
type abort struct{}

func (b *bench) Helper()                         {}
func (b *bench) Context() context.Context        { return b.ctx }
func (b *bench) Cleanup(f func())                { b.cleanups = append(b.cleanups, f) }
func (b *bench) Failed() bool                    { return b.err != nil }
func (b *bench) Logf(format string, args ...any) { log.Printf(format, args...) }

func (b *bench) Fatalf(format string, args ...any) {
	if b.err == nil {
		b.err = fmt.Errorf(format, args...)
	}
	panic(abort{})
}

func (b *bench) TempDir() string {
	dir, err := os.MkdirTemp("", "codedvolume-bench-")
	rig.Must(b, err)
	b.Cleanup(func() { rig.Must(b, os.RemoveAll(dir)) })
	return dir
}

// try runs f, cleans up all that it started, and returns the first failure.
func (b *bench) try(f func()) (err error) {
	kept := len(b.cleanups)
	defer func() {
		for _, cleanup := range slices.Backward(b.cleanups[kept:]) {
			catch(cleanup)
		}
		b.cleanups, err = b.cleanups[:kept], b.err
	}()
	catch(f)
	return nil
}

// scope is try for use inside a part.
func (b *bench) scope(f func()) { rig.Must(b, b.try(f)) }

func catch(f func()) {
	defer func() {
		if r := recover(); r != nil && r != (abort{}) {
			panic(r)
		}
	}()
	f()
}

// pick returns a size for a full run, or for a short one.
func pick[T any](b *bench, full, short T) T {
	if b.short {
		return short
	}
	return full
}

func (b *bench) volumeBytes() int64 { return pick[int64](b, 2*rig.GiB, 256*rig.MiB) }

// filledVolume returns an attached volume that is written from end to end. Both create and attach get the flags.
func (b *bench) filledVolume(of build, code msrcode.Params, sizeBytes int64, flags ...string) (*rig.Cluster, rig.Engine) {
	c := rig.NewCluster(b, of.binary, code).Create(sizeBytes, flags...)
	e := b.attach(c, flags...)
	b.fio(of.target(c, e), sequentialWrite, whole(sizeBytes))
	return c, e
}

// attach starts an engine, which the clean-up stops together with the agents.
func (b *bench) attach(c *rig.Cluster, flags ...string) rig.Engine {
	e := c.Attach(flags...)
	b.Cleanup(func() {
		// A clean stop is what writes profiles.
		for _, p := range append([]*rig.Process{e.Process}, c.Agents...) {
			p.Signal(syscall.SIGTERM)
			p.Wait()
		}
	})
	return e
}
