package process

import (
	"context"
	"errors"
	"log/slog"
	"math/bits"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/pkg/agent"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
	"github.com/codedvolume/codedvolume/test/process/rig"
)

// describeFiles gives the name, size, times and checksum of everything under some directories.
func describeFiles(t *testing.T, dirs []string) string {
	t.Helper()
	return rig.Run(t, append(append([]string{"find"}, dirs...), "-printf", `%p %s %T@ %C@\n`, "-type", "f", "-exec", "cksum", "{}", "+")...)
}

func TestExportFromAnyKDirectories(t *testing.T) {
	t.Parallel()
	for _, code := range scaled([]msrcode.Params{fourTwo, twoOne}, []msrcode.Params{fourTwo, twoOne, sixThree, eightThree}) {
		t.Run(codeName(code), func(t *testing.T) {
			const size, written = gib, 12 * mib
			c := newVolume(t, code, size)
			e, m := filledVolume(t, c, written)
			rig.Must(t, m.scatter(newRandom(t), 500))
			m.discard(mib, 2*mib)
			rig.Must(t, m.writeAndFlush(0, block))
			// A rescue starts from a crash.
			e.Kill()
			c.KillAgents(c.Shards()...)
			before := describeFiles(t, c.Dirs)

			image := filepath.Join(t.TempDir(), "image")
			export := func(dirs ...string) *rig.Process {
				return rig.Start(t, nil, append([]string{binary, "export", "--out", image, rig.VolumeName}, dirs...)...)
			}
			for set := range uint(1) << len(c.Dirs) {
				if bits.OnesCount(set) != code.K {
					continue
				}
				var dirs []string
				for shard, dir := range c.Dirs {
					if set>>shard&1 == 1 {
						dirs = append([]string{dir}, dirs...)
					}
				}
				export(dirs...).Succeed()
				m.open(image)
				m.verify()
				info, err := os.Stat(image)
				rig.Must(t, err)
				if allocated := rig.AllocatedBytes(t, image); info.Size() != size || allocated > written {
					t.Fatalf("the image has %d bytes and takes %d, want %d and at most %d", info.Size(), allocated, size, written)
				}
				rig.Must(t, os.Remove(image))
			}

			expectRefusal(t, export(c.Dirs[:code.K-1]...), "shards")
			if left, _ := os.ReadDir(filepath.Dir(image)); len(left) > 0 {
				t.Errorf("a failed export left %v", left)
			}
			rig.Must(t, os.WriteFile(image, []byte("precious"), 0o600))
			expectRefusal(t, export(c.Dirs...), "--force")
			export(append(c.Dirs, "--force")...).Succeed()
			if after := describeFiles(t, c.Dirs); after != before {
				t.Errorf("export changed the directories from\n%s\nto\n%s", before, after)
			}
		})
	}
}

// asCluster serves the directories of stopped agents from this process, to do what no command does.
func asCluster(t *testing.T, dirs []string, do func(context.Context, *volume.Volume) error) {
	t.Helper()
	serveDirs(t, dirs, func(ctx context.Context, config volume.Config) {
		engine, err := volume.Attach(ctx, config)
		rig.Must(t, err)
		rig.Must(t, errors.Join(do(ctx, engine), engine.Close(ctx)))
	})
}

// serveDirs is asCluster, without the attach.
func serveDirs(t *testing.T, dirs []string, do func(context.Context, volume.Config)) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), rig.Patience)
	var serving sync.WaitGroup
	defer serving.Wait()
	defer cancel()
	quiet := slog.New(slog.DiscardHandler)
	config := volume.Config{Logger: quiet, DialOptions: []grpc.DialOption{grpc.WithTransportCredentials(insecure.NewCredentials())}}
	for _, dir := range dirs {
		server, err := agent.Open(dir, agent.Config{Logger: quiet, DialOptions: config.DialOptions})
		rig.Must(t, err)
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		rig.Must(t, err)
		config.Agents = append(config.Agents, listener.Addr().String())
		serving.Go(func() {
			if err := errors.Join(server.Serve(ctx, listener), server.Close()); err != nil {
				t.Error(err)
			}
		})
	}
	client, err := agent.Dial(config.Agents[0], config.DialOptions...)
	rig.Must(t, err)
	defer client.Close()
	status, err := client.Status(ctx)
	rig.Must(t, err)
	config.Volume = status.Shards[0].Volume
	do(ctx, config)
}

func TestAnUnfinishedCopyIsExportedAndNotAttached(t *testing.T) {
	t.Parallel()
	c := newVolume(t, fourTwo, 8*mib)
	e, m := filledVolume(t, c, 8*mib)
	m.detach(e)
	c.KillAgents(c.Shards()...)
	asCluster(t, c.Dirs, func(ctx context.Context, v *volume.Volume) error { return v.MarkCopying(ctx, true) })

	c.StartAgents()
	attach := c.Command("attach", rig.VolumeName)
	expectRefusal(t, attach, "has not finished")
	if log := attach.Stderr(); strings.Contains(log, "epoch=") {
		t.Errorf("it fenced the engine that makes the copy:\n%s", log)
	}
	c.KillAgents(c.Shards()...)
	image := filepath.Join(t.TempDir(), "image")
	rig.Start(t, nil, append([]string{binary, "export", "--out", image, rig.VolumeName}, c.Dirs...)...).Succeed()
	m.open(image)
	m.verify()
}

func TestExportOfASnapshot(t *testing.T) {
	t.Parallel()
	const size = 16 * mib
	c := newVolume(t, fourTwo, size)
	e, m := filledVolume(t, c, size)
	m.detach(e)
	c.KillAgents(c.Shards()...)
	snapshot := format.NewSnapshotID()
	asCluster(t, c.Dirs, func(ctx context.Context, v *volume.Volume) error { return v.TakeSnapshot(ctx, snapshot) })
	id, then := snapshot.String(), slices.Clone(m.latest)

	c.StartAgents()
	e = m.attach(c, "--size", "1Gi")
	m.fill()
	m.discard(mib, mib)
	m.detach(e)
	c.KillAgents(c.Shards()...)

	image := filepath.Join(t.TempDir(), "image")
	export := func(flags ...string) *rig.Process {
		return rig.Start(t, nil, slices.Concat([]string{binary, "export", "--force", "--out", image, rig.VolumeName}, c.Dirs[2:], flags)...)
	}
	expectImage := func(p *rig.Process, bytes int64) {
		t.Helper()
		p.Succeed()
		info, err := os.Stat(image)
		rig.Must(t, err)
		if info.Size() != bytes {
			t.Errorf("the image has %d bytes, want %d", info.Size(), bytes)
		}
		m.open(image)
		m.verify()
	}
	expectImage(export(), gib)
	m.latest = then
	expectImage(export("--snapshot", id), size)
	expectRefusal(t, export("--snapshot", "nightly"), "--snapshot", "32 hexadecimal digits")
	expectRefusal(t, export("--snapshot", format.NewSnapshotID().String()), id+" was taken at")
}

func expectRefusal(t *testing.T, p *rig.Process, words ...string) {
	t.Helper()
	if code := p.Wait(); code != 1 {
		t.Errorf("exit code %d, want a refusal that says %q:\n%s%s", code, words, p.Stdout(), p.Stderr())
		return
	}
	for _, word := range words {
		if !strings.Contains(p.Stderr(), word) {
			t.Errorf("the refusal does not say %q:\n%s", word, p.Stderr())
		}
	}
}
