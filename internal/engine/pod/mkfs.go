package pod

import (
	"bytes"
	"context"
	"fmt"
	"os/exec"

	"github.com/codedvolume/codedvolume/internal/engine/volume"
)

// finished reports whether a volume has its first contents. Those are kept whatever the orders say, since orders may
// come from a restored etcd, and the volume have been used since.
func finished(status volume.Status) bool { return status.Written && !status.Copying }

// startAfresh empties a volume and marks it as unfinished, unless it is finished.
func startAfresh(ctx context.Context, v Volume) (begun bool, err error) {
	status := v.Status()
	if finished(status) {
		return false, nil
	}
	if err = v.MarkCopying(ctx, true); err == nil && status.Written {
		err = v.Discard(ctx, 0, v.Size())
	}
	return err == nil, err
}

// finishContents leaves the volume fit to be handed out, and marked so.
func (s *attached) finishContents(ctx context.Context) error {
	o := s.first
	if o.Format {
		if err := s.makeFilesystem(ctx, o.FSType); err != nil {
			return fmt.Errorf("make an %s filesystem: %w", o.FSType, err)
		}
	}
	if !s.volume.Status().Copying {
		return nil
	}
	// With no order to format or to copy, an earlier engine finished, and the root that said so did not reach these shards.
	return s.volume.MarkCopying(ctx, false)
}

// makeFilesystem makes the filesystem of a volume that holds nothing, or only part of an earlier mkfs.
func (s *attached) makeFilesystem(ctx context.Context, fsType string) error {
	if begun, err := startAfresh(ctx, s.volume); !begun {
		return err
	}

	// The volume reads as zeros, so there is nothing to discard or to clear.
	var err error
	switch fsType {
	case "ext4":
		err = s.onDevice(ctx, "mkfs.ext4", "-q", "-b", "4096", "-m", "0", "-e", "remount-ro",
			"-O", ext4Features, "-E", "nodiscard,assume_storage_prezeroed=1")
	case "xfs":
		err = s.onDevice(ctx, "mkfs.xfs", append(xfsFeatureArgs(xfsUsage(ctx)), "-q", "-K")...)
	default:
		err = fmt.Errorf("unknown filesystem %q: use ext4 or xfs", fsType)
	}
	return err
}

// onDevice runs a program with the device as its last argument.
func (s *attached) onDevice(ctx context.Context, program string, args ...string) error {
	cmd := exec.CommandContext(ctx, program, append(args, s.device.Path())...)
	// A process that waits for the device cannot be killed until its I/O fails.
	cmd.Cancel = func() error {
		s.device.Fail()
		return cmd.Process.Kill()
	}
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", program, err, bytes.TrimSpace(output))
	}
	return nil
}
