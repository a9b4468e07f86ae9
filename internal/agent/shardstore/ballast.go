package shardstore

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/codedvolume/codedvolume/internal/agent/vfs"
)

const (
	ballastFile  = "ballast"
	ballastBytes = 128 << 10
)

// withRoom runs a small write that can be repeated, and lends it the ballast if the disk is full. An
// attach must store its epoch and a root, so otherwise a disk that something else has filled could not
// even be read.
func (s *Store) withRoom(write func() error) error {
	if err := write(); !errors.Is(err, unix.ENOSPC) {
		return err
	}
	s.ballast.wait()
	defer s.ballast.release()
	if err := ignoreMissing(s.fs.Remove(ballastFile)); err != nil {
		return err
	}
	defer s.fillBallast()
	// A journalling filesystem reuses blocks only once their release is durable.
	if err := s.fs.SyncDir("."); err != nil {
		return err
	}
	return write()
}

// topUpBallast takes back what the ballast has lent.
func (s *Store) topUpBallast() {
	s.ballast.wait()
	defer s.ballast.release()
	s.fillBallast()
}

// fillBallast takes as much as it can get, so a failure only leaves it short. The caller holds ballast.
func (s *Store) fillBallast() {
	f, err := s.fs.Open(ballastFile, vfs.Write)
	if err != nil {
		return
	}
	defer f.Close()
	if size, err := f.Size(); err == nil && size < ballastBytes {
		// One byte off a page's start keeps it from direct I/O, which takes all or nothing.
		_, _ = f.WriteAt(make([]byte, ballastBytes-size+1)[1:], size)
		_ = f.Sync()
	}
}
