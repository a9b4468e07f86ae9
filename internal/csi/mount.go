package csi

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// stage leaves the device's filesystem mounted at path.
func (n *Node) stage(ctx context.Context, d *device, path string, flags []string) error {
	if d.FSType == "" {
		return status.Error(codes.FailedPrecondition, "the volume's volumeMode is Block, so it has no filesystem to mount")
	}
	if done, err := n.prepareMountPoint(d, path); done || err != nil {
		return err
	}
	if d.FSType == "ext4" {
		// It must not be cut short, so it outlives the call.
		err := run(context.WithoutCancel(ctx), "e2fsck", "-p", d.Path)
		const errorsLeft = 4
		if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.ExitCode()&errorsLeft != 0 {
			return fmt.Errorf("the filesystem needs repair by hand: %w", err)
		}
	}
	if err := n.mounter.Mount(d.Path, path, d.FSType, mountOptions(d.FSType, flags)); err != nil {
		return err
	}
	// A copy of a smaller volume has room to grow, and XFS grows only while it is mounted.
	if d.FSType == "xfs" && !hasFlag(flags, "ro") {
		if err := run(context.WithoutCancel(ctx), "xfs_growfs", "-d", path); err != nil {
			slog.Warn("the filesystem keeps its size", "volume", d.VolumeID, "error", err)
		}
	}
	return nil
}

// mountOptions adds the defaults that the user's flags leave open. Access times would cost
// log records, and discards let the log drop deleted files.
func mountOptions(fsType string, flags []string) []string {
	options := slices.Clone(flags)
	if !hasFlag(flags, "atime", "noatime", "relatime", "norelatime", "strictatime", "nostrictatime") {
		options = append(options, "noatime")
	}
	if !hasFlag(flags, "discard", "nodiscard") {
		options = append(options, "discard")
	}
	if fsType == "xfs" {
		// A pod may still hold the same filesystem on a dead engine's device.
		options = append(options, "nouuid")
	}
	return options
}

// hasFlag reports whether flags has one of names. An entry may list several, with commas.
func hasFlag(flags []string, names ...string) bool {
	return slices.ContainsFunc(strings.Split(strings.Join(flags, ","), ","), func(flag string) bool { return slices.Contains(names, flag) })
}

// prepareMountPoint reports whether the device is mounted at path already. If not, it leaves
// a bare directory there. A mount keeps its device's number from being reused, so a mount
// with another number is that of a dead engine.
func (n *Node) prepareMountPoint(d *device, path string) (mounted bool, err error) {
	number, mounted, err := mountedDevice(path)
	if err != nil || mounted && number == d.number {
		return mounted, err
	}
	if err := n.unmount(path); err != nil {
		return false, err
	}
	return false, os.MkdirAll(path, 0o750)
}

// checkSoleUser refuses a new target while another pod has the device's filesystem.
// A mount of a dead engine's device does not count.
func checkSoleUser(d *device, staging, target string) error {
	if number, mounted, err := mountedDevice(target); err != nil || mounted && number == d.number {
		return err
	}
	staging, err := filepath.EvalSymlinks(staging)
	if err != nil {
		return err
	}
	others, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) {
		return unix.Mkdev(uint32(m.Major), uint32(m.Minor)) != d.number || m.Mountpoint == staging, false
	})
	if err != nil || len(others) == 0 {
		return err
	}
	return status.Errorf(codes.FailedPrecondition, "the volume is ReadWriteOncePod, and is still mounted at %s", others[0].Mountpoint)
}

// unmount removes the mount at path, if there is one.
func (n *Node) unmount(path string) error {
	if _, mounted, err := mountedDevice(path); !mounted || err != nil {
		return err
	}
	return n.mounter.Unmount(path)
}

// mountedDevice returns the number of the filesystem's device that is mounted at path.
// It does not touch path itself, which may be on a device that fails or waits.
func mountedDevice(path string) (number uint64, mounted bool, err error) {
	dir, err := filepath.EvalSymlinks(filepath.Dir(filepath.Clean(path)))
	if errors.Is(err, os.ErrNotExist) {
		return 0, false, nil
	}
	if err != nil {
		return 0, false, err
	}
	mounts, err := mountinfo.GetMounts(mountinfo.SingleEntryFilter(filepath.Join(dir, filepath.Base(path))))
	if err != nil || len(mounts) == 0 {
		return 0, false, err
	}
	return unix.Mkdev(uint32(mounts[0].Major), uint32(mounts[0].Minor)), true, nil
}

func run(ctx context.Context, name string, args ...string) error {
	output, err := exec.CommandContext(ctx, name, args...).CombinedOutput()
	if err != nil {
		return fmt.Errorf("%s: %w: %s", name, err, bytes.TrimSpace(output))
	}
	return nil
}
