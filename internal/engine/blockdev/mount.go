package blockdev

import (
	"errors"
	"fmt"
	"log/slog"
	"strconv"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	maxRequestBytes = 512 << 10
	maxBackground   = 256
)

// newProtocol returns what decodes the requests for f. A successor must ask the kernel for nothing that these options do not.
func newProtocol(f *file) *fuse.ProtocolServer {
	return fuse.NewProtocolServer(f, &fuse.MountOptions{
		Name:          "codedvolume",
		MaxWrite:      maxRequestBytes,
		MaxBackground: maxBackground,
		// Without this the kernel sends one request at a time.
		ExtraCapabilities: fuse.CAP_ASYNC_DIO,
		DisableXAttrs:     true,
		Logger:            slog.NewLogLogger(f.logger.Handler(), slog.LevelWarn),
	})
}

// connect makes a FUSE connection and its mount.
func connect() (conn, mount int, err error) {
	if conn, err = unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC, 0); err != nil {
		return 0, 0, explain("open /dev/fuse", "fuse", err)
	}
	if mount, err = mountDetached(conn); err != nil {
		_ = unix.Close(conn)
		return 0, 0, explain("mount a FUSE filesystem", "fuse", err)
	}
	return conn, mount, nil
}

// mountDetached mounts a FUSE connection nowhere, so there is never anything to unmount.
func mountDetached(conn int) (int, error) {
	fs, err := unix.Fsopen("fuse", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return 0, err
	}
	defer func() { _ = unix.Close(fs) }()

	for key, value := range map[string]string{
		"source":   "codedvolume",
		"fd":       strconv.Itoa(conn),
		"rootmode": strconv.FormatInt(unix.S_IFDIR, 8),
		"user_id":  strconv.Itoa(unix.Geteuid()),
		"group_id": strconv.Itoa(unix.Getegid()),
		"max_read": strconv.Itoa(maxRequestBytes),
	} {
		if err := unix.FsconfigSetString(fs, key, value); err != nil {
			return 0, fmt.Errorf("option %s: %w", key, err)
		}
	}
	// The device node's own permissions decide who may use it.
	if err := unix.FsconfigSetFlag(fs, "allow_other"); err != nil {
		return 0, fmt.Errorf("option allow_other: %w", err)
	}
	if err := unix.FsconfigCreate(fs); err != nil {
		return 0, err
	}
	return unix.Fsmount(fs, unix.FSMOUNT_CLOEXEC, unix.MOUNT_ATTR_NODEV|unix.MOUNT_ATTR_NOSUID|unix.MOUNT_ATTR_NOEXEC)
}

// explain adds the remedy for the usual reasons why a machine cannot serve a device.
func explain(what, module string, err error) error {
	switch {
	case errors.Is(err, unix.EPERM), errors.Is(err, unix.EACCES):
		return fmt.Errorf("%s: %w: run as root, or in a privileged container", what, err)
	case errors.Is(err, unix.ENOENT), errors.Is(err, unix.ENODEV):
		return fmt.Errorf("%s: %w: run `modprobe %s` on the host, and in a container run privileged", what, err, module)
	case errors.Is(err, unix.ENOSYS), errors.Is(err, unix.EINVAL):
		return fmt.Errorf("%s: %w: Linux 5.8 or later is needed", what, err)
	}
	return fmt.Errorf("%s: %w", what, err)
}
