package engine

import (
	"bytes"
	"context"
	"fmt"
	"os/exec"

	"github.com/codedvolume/codedvolume/internal/blockdev"
)

// format makes the filesystem of a volume that has never been handed out. Anything written
// to such a volume is from an earlier mkfs, which is kept if it finished and redone if not.
func (s *session) format(ctx context.Context, fsType string) error {
	if s.volume.Status().Written {
		head := make([]byte, blockdev.SectorBytes)
		if err := s.volume.ReadAt(ctx, head, 0); err != nil {
			return err
		}
		if holdsFilesystem(head) {
			return nil
		}
		s.Logger.Info("redoing an interrupted mkfs")
		if err := s.volume.Discard(ctx, 0, s.volume.Size()); err != nil {
			return err
		}
	}

	// The volume reads as zeros, so there is nothing to discard or to clear.
	var mkfs *exec.Cmd
	switch fsType {
	case "ext4":
		mkfs = exec.CommandContext(ctx, "mkfs.ext4", "-q", "-b", "4096", "-m", "0", "-e", "remount-ro",
			"-E", "nodiscard,assume_storage_prezeroed=1", s.device.Path())
	case "xfs":
		mkfs = exec.CommandContext(ctx, "mkfs.xfs", "-q", "-K", s.device.Path())
	default:
		return fmt.Errorf("unknown filesystem %q: use ext4 or xfs", fsType)
	}
	// A process that waits for the device cannot be killed until its I/O fails.
	mkfs.Cancel = func() error {
		s.device.Fail()
		return mkfs.Process.Kill()
	}
	if output, err := mkfs.CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, bytes.TrimSpace(output))
	}
	return s.volume.Flush(ctx)
}

// holdsFilesystem reports whether a volume's first block is that of a finished mkfs.
// mkfs.ext4 writes the primary superblock last. mkfs.xfs writes it first, with
// sb_inprogress set, and clears that last.
func holdsFilesystem(head []byte) bool {
	const extMagicOffset, xfsInProgressOffset = 1080, 126
	if bytes.HasPrefix(head, []byte("XFSB")) {
		return head[xfsInProgressOffset] == 0
	}
	return bytes.HasPrefix(head[extMagicOffset:], []byte{0x53, 0xef})
}
