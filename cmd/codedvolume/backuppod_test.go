package main

import (
	"encoding/json"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/codedvolume/codedvolume/internal/backup/access"
	"github.com/codedvolume/codedvolume/internal/backup/repository"
	"github.com/codedvolume/codedvolume/internal/backup/store/storetest"
	"github.com/codedvolume/codedvolume/internal/engine/backuppod"
)

func TestABackupPodReadsItsOrdersAndItsSecret(t *testing.T) {
	server, dir := storetest.Start(t), t.TempDir()
	orders, err := json.Marshal(backuppod.Orders{
		Place: access.Place{Bucket: storetest.Bucket, Endpoint: server.Endpoint}, BackupID: repository.NewID().String(),
	})
	for name, content := range map[string]string{
		"orders.json": string(orders), "passphrase": "words",
		"accessKeyID": server.Credentials.AccessKey, "secretAccessKey": server.Credentials.SecretKey,
	} {
		err = errors.Join(err, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
	}
	if err != nil {
		t.Fatal(err)
	}
	root := newRootCommand()
	root.SetErr(io.Discard)
	root.SetArgs([]string{
		"backup-pod", "--orders", filepath.Join(dir, "orders.json"), "--repository-dir", dir, "--tls-dir", dir, "--progress-address", "127.0.0.1:0",
	})
	if err := root.ExecuteContext(t.Context()); !errors.Is(err, repository.ErrNoRepository) || backuppod.ExitCode(err) != 1 {
		t.Errorf("verifying a backup in an empty bucket: %v", err)
	}
}
