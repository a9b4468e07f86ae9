package agent

import (
	"bytes"
	"log/slog"
	"strings"
	"testing"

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
