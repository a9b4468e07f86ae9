package main

import (
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestASnapshotWaitsForTheReplay(t *testing.T) {
	for _, replay := range []time.Duration{time.Second, time.Hour} {
		synctest.Test(t, func(t *testing.T) {
			s := servedDevice{resumed: make(chan struct{})}
			defer time.AfterFunc(replay, func() { close(s.resumed) }).Stop()
			var log strings.Builder
			began := time.Now()
			s.prepareSnapshot(t.Context(), slog.New(slog.NewTextHandler(&log, nil)))
			if waited := time.Since(began); waited != min(replay, replayPatience) || (log.Len() > 0) != (waited < replay) {
				t.Errorf("it waited %s for a replay of %s, and logged %q", waited, replay, log.String())
			}
		})
	}
}
