package blockdev

import (
	"bufio"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

const childTagVariable = "BLOCKDEV_TEST_CHILD_TAG"

func TestMain(m *testing.M) {
	if tag := os.Getenv(childTagVariable); tag != "" {
		serveAsChild(tag)
		return
	}
	os.Exit(m.Run())
}

// serveAsChild serves a device, and answers each order on standard input with a line.
func serveAsChild(tag string) {
	m := newMemory(64 * mib)
	d, err := Open(m, Config{Tag: tag})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(d.Path())
	for orders := bufio.NewScanner(os.Stdin); orders.Scan(); fmt.Println("done") {
		switch orders.Text() {
		case "stall":
			m.stalled.Store(true)
		case "close":
			go func() { log.Print(d.Close(context.Background())) }()
		case "await I/O":
			for m.waiting.Load() == 0 {
				time.Sleep(time.Millisecond)
			}
		}
	}
}

type child struct {
	path, tag string
	process   *os.Process
	order     func(string)
	kill      func() // fails the test if the process lingers
}

func startChild(t *testing.T) child {
	t.Helper()
	c := child{tag: "test-" + rand.Text()}
	cmd := exec.CommandContext(t.Context(), "/proc/self/exe")
	cmd.Env = append(os.Environ(), childTagVariable+"="+c.tag)
	in, err := cmd.StdinPipe()
	must(t, err)
	out, err := cmd.StdoutPipe()
	must(t, err)
	cmd.Stderr = os.Stderr
	must(t, cmd.Start())
	lines := bufio.NewScanner(out)
	if !lines.Scan() {
		t.Fatal("the child served no device")
	}
	c.path, c.process = lines.Text(), cmd.Process
	c.order = func(order string) {
		_, err := fmt.Fprintln(in, order)
		must(t, err)
		lines.Scan()
	}
	c.kill = func() {
		must(t, cmd.Process.Kill())
		exited := make(chan error, 1)
		go func() { exited <- cmd.Wait() }()
		select {
		case err := <-exited:
			t.Logf("the engine has exited: %v", err)
		case <-time.After(30 * time.Second):
			t.Fatal("the killed process hangs in the kernel")
		}
	}
	return c
}

func (c child) awaitFreed(t *testing.T) {
	t.Helper()
	eventually(t, "the loop device to be freed", func() bool { return !bound(c.path, c.tag) })
}

func TestKillWithDirtyPages(t *testing.T) {
	for name, orders := range map[string][]string{
		"while serving": nil,
		"while closing": {"stall", "close", "await I/O"},
	} {
		t.Run(name, func(t *testing.T) {
			c := startChild(t)
			must(t, os.WriteFile(c.path, random(t, 8*mib), 0))
			for _, order := range orders {
				c.order(order)
			}
			c.kill()
			c.awaitFreed(t)
		})
	}
}

func TestKillUnderAFilesystem(t *testing.T) {
	c := startChild(t)
	mounts, err := os.ReadFile(fmt.Sprintf("/proc/%d/mountinfo", c.process.Pid))
	must(t, err)
	if strings.Contains(string(mounts), " - fuse codedvolume ") {
		t.Error("the FUSE filesystem is in a mount namespace")
	}
	dir := t.TempDir()
	run(t, "mkfs.ext4", "-q", c.path)
	must(t, unix.Mount(c.path, dir, "ext4", 0, ""))
	t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
	f, err := os.Create(filepath.Join(dir, "file"))
	must(t, err)
	write(t, f, random(t, mib), 0)

	c.order("stall")
	synced := make(chan error)
	go func() { synced <- f.Sync() }()
	c.order("await I/O")
	must(t, Check(t.Context(), c.path, c.tag))
	c.kill()

	if err := <-synced; err == nil {
		t.Error("a sync succeeded that the engine never answered")
	}
	if err := Check(t.Context(), c.path, c.tag); !errors.Is(err, ErrGone) {
		t.Errorf("Check of a dead engine's device returned %v", err)
	}
	_ = f.Close()
	must(t, unix.Unmount(dir, 0))
	c.awaitFreed(t)
}

func TestAStoppedEngineIsNotGone(t *testing.T) {
	c := startChild(t)
	must(t, c.process.Signal(unix.SIGSTOP))
	eventually(t, "Check to time out", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
		defer cancel()
		err := Check(ctx, c.path, c.tag)
		if errors.Is(err, ErrGone) {
			t.Fatal(err)
		}
		return errors.Is(err, context.DeadlineExceeded)
	})
	must(t, c.process.Signal(unix.SIGCONT))
	must(t, Check(t.Context(), c.path, c.tag))
	c.kill()
	c.awaitFreed(t)
}
