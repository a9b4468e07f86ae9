package agent

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/codedvolume/codedvolume/internal/agent/datadir"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// This file keeps an agent on its disk, and keeps it answering whatever that disk does.

const (
	// lookPatience is how long a look at the disk may hold up an answer.
	lookPatience = 3 * time.Second
	// followPause is the time between looks at what is mounted.
	followPause = time.Second
	// logPause is the time between looks at the verdict on the disk.
	logPause = 5 * time.Second
)

// looker runs one look at the disk at a time, so a disk that hangs ties up one goroutine.
type looker struct {
	turn chan struct{}
	// began is when the running look did, or nil.
	began atomic.Pointer[time.Time]
}

// run returns nil if the look, or the one before it, takes too long. The caller then goes by what it knows.
func (l *looker) run(ctx context.Context, look func() error) error {
	patience := lookPatience
	if began := l.began.Load(); began != nil {
		patience -= time.Since(*began)
	}
	select {
	case l.turn <- struct{}{}:
	case <-time.After(patience):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
	l.began.Store(new(time.Now()))
	done := make(chan error, 1)
	go func() {
		err := look()
		l.began.Store(nil)
		<-l.turn
		done <- err
	}()
	select {
	case err := <-done:
		return err
	case <-time.After(lookPatience):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// lookAtDisk notices a disk that has come, gone or been wiped, and how full it is.
func (s *service) lookAtDisk(ctx context.Context) error {
	return s.looker.run(ctx, func() error {
		// Every report asks for the space. If that is to hang, it must hang here first.
		_, _, _ = s.disk.Space()
		if err := s.followDisk(true); err != nil {
			return err
		}
		if err := s.store.NoticeWipe(s.ctx, s.store.Shards()...); err != nil {
			return err
		}
		s.settle()
		_, _, err := s.disk.Space()
		return err
	})
}

// followDisk moves the store to the directory that is now at the agent's path, if that is another. One that
// has been removed is made anew only if remake is set. The caller has the looker's turn.
func (s *service) followDisk(remake bool) error {
	if s.dir == nil {
		return nil
	}
	before := s.store.Inventory().Absent
	if moved, gone := s.dir.Moved(); before == nil && (!moved || gone && !remake) {
		return nil
	}
	err := s.store.Switch(s.ctx, func() error {
		s.disk.Reset()
		return s.dir.Repin()
	})
	switch {
	case err == nil:
		s.settle()
		if s.serves {
			s.log.Info("the agent has found its disk", "disk", s.store.Disk())
		}
	case (s.serves || errors.Is(err, datadir.ErrMissing)) && (before == nil || before.Error() != err.Error()):
		s.log.Warn("the agent waits for its disk", "error", err)
	}
	return err
}

// settle remembers the disk that the store is on. The caller has the looker's turn.
func (s *service) settle() {
	if s.dir == nil {
		return
	}
	home, err := s.dir.Settle(s.store.Disk())
	s.pathOnDisk.Store(&home.Path)
	s.filesystem.Store(new(s.dir.Filesystem()))
	if err != nil {
		s.log.Warn("the agent cannot note which disk it uses, so after a restart it cannot tell whether that is mounted", "error", err)
	}
}

// keepFollowing follows the disk although nobody asks for a status.
func (s *service) keepFollowing() {
	for peer.Sleep(s.ctx, followPause) == nil {
		_ = s.looker.run(s.ctx, func() error { return s.followDisk(false) }) // It is logged, and every call reports it.
	}
}

// keepProbing tries the disk, so that it is judged while no engine writes to it.
func (s *service) keepProbing() {
	for turn := 0; ; turn++ {
		pause := s.disk.Probe(func() error { return s.store.Probe(turn) })
		s.reopenShards()
		if peer.Sleep(s.ctx, pause) != nil {
			return
		}
	}
}

// keepLogging says when the verdict on the disk changes. It never waits for the disk.
func (s *service) keepLogging() {
	for last := ""; peer.Sleep(s.ctx, logPause) == nil; {
		cause := s.disk.Verdict().Cause
		switch cause {
		case last:
		case "":
			s.log.Info("the disk works again")
		default:
			s.log.Warn("the agent's disk is sick", "cause", cause)
		}
		last = cause
	}
}
