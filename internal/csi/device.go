package csi

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/codedvolume/codedvolume/internal/engine/blockdev"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
)

var errNoEngine = errors.New("no engine serves the volume on this node")

// device is a live engine's block device. Until it is released, its number is its own.
type device struct {
	handoff.Device

	number uint64
	held   io.Closer
}

func (d *device) release() { _ = d.held.Close() }

// findDevice holds the device of the volume's newest live engine, and withdraws the
// announcements of dead ones.
func (n *Node) findDevice(ctx context.Context, volumeID string) (*device, error) {
	announced, err := handoff.Devices(n.deviceDir, volumeID)
	if err != nil {
		return nil, err
	}
	for _, a := range announced {
		held, err := blockdev.Hold(ctx, a.Path, a.Tag)
		if errors.Is(err, blockdev.ErrGone) {
			if err := a.Withdraw(n.deviceDir); err != nil {
				return nil, err
			}
			continue
		}
		if err != nil {
			return nil, err
		}
		number, err := deviceNumber(a.Path)
		if err != nil {
			return nil, errors.Join(err, held.Close())
		}
		return &device{Device: a, number: number, held: held}, nil
	}
	return nil, errNoEngine
}

func deviceNumber(path string) (uint64, error) {
	var stat unix.Stat_t
	if err := unix.Stat(path, &stat); err != nil {
		return 0, fmt.Errorf("stat %s: %w", path, err)
	}
	if stat.Mode&unix.S_IFMT != unix.S_IFBLK {
		return 0, fmt.Errorf("%s is not a block device", path)
	}
	return stat.Rdev, nil
}

func deviceBytes(number uint64) (int64, error) {
	text, err := os.ReadFile(fmt.Sprintf("/sys/dev/block/%d:%d/size", unix.Major(number), unix.Minor(number)))
	if err != nil {
		return 0, err
	}
	sectors, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64)
	return sectors * 512, err
}
