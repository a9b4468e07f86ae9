package agent

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/codedvolume/codedvolume/internal/agent/vfs"
	"github.com/codedvolume/codedvolume/internal/format"
)

func TestAShardThatStartsAtVersion2IsNotTakenForDamaged(t *testing.T) {
	var log bytes.Buffer
	server, err := Open(t.TempDir(), Config{Logger: slog.New(slog.NewTextHandler(&log, nil))})
	must(t, err)
	encrypted, request := testVolume, createRequest(0, 1<<20)
	encrypted.Encrypted = true
	request.Volume = format.EncodeVolume(encrypted)
	_, err = server.service.Create(t.Context(), request)
	must(t, err)
	shard, err := server.service.store.Shard(t.Context(), testVolume.ID)
	must(t, err)
	must(t, shard.VerifyJournal(t.Context()))
	lost := shard.State().JournalLost
	must(t, server.Close())
	if lost || strings.Contains(log.String(), "damaged") {
		t.Errorf("its journal is lost: %t; the log has:\n%s", lost, &log)
	}
}

func TestADirectoryIsRemovedAtTheStartOnlyIfItHoldsNothing(t *testing.T) {
	for _, c := range []struct {
		files map[string]int
		stays bool
	}{
		{nil, false},
		{map[string]int{"journal": format.BlockBytes, "state" + vfs.TemporarySuffix: 10}, false},
		{map[string]int{"journal": 2 * format.BlockBytes}, true},
		{map[string]int{testSegment.String() + ".seg": 10}, true},
	} {
		dir := t.TempDir()
		shard := filepath.Join(dir, testVolume.ID.String())
		must(t, os.Mkdir(shard, 0o700))
		for name, size := range c.files {
			must(t, os.WriteFile(filepath.Join(shard, name), make([]byte, size), 0o600))
		}
		server, err := Open(dir, quiet)
		must(t, err)
		must(t, server.Close())
		if _, err := os.Stat(shard); (err == nil) != c.stays {
			t.Errorf("of a directory with %v: %v", c.files, err)
		}
	}
}
