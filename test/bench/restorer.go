package main

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"runtime/debug"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/engine/pod"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/transport/pki"
)

// restorerCommand, with a restoration in JSON, has this program restore a volume as an engine's pod does. It is a
// process of its own, so that it has its own memory and can join the agents' network.
const restorerCommand = "restore-volume"

type restoration struct {
	Orders             handoff.Orders
	CertDir, SecretDir string
}

func restoreVolume(ctx context.Context, encoded string) error {
	// An engine collects as early.
	debug.SetGCPercent(25)
	var r restoration
	if err := json.Unmarshal([]byte(encoded), &r); err != nil {
		return err
	}
	info, err := pod.Describe(&r.Orders.Volume)
	if err != nil {
		return err
	}
	credentials, err := pki.Load(r.CertDir)
	if err != nil {
		return err
	}
	logger := slog.Default()
	v, err := volume.Attach(ctx, volume.Config{Volume: info, CurrentAgents: r.Orders.Addresses, DialOptions: credentials.DialOptions(), Logger: logger})
	if err != nil {
		return err
	}
	err = pod.RestoreBackup(ctx, v, *r.Orders.Backup, r.Orders.SizeBytes, pod.RepositoryAccess{SecretDir: r.SecretDir}, logger)
	if err == nil {
		err = v.MarkCopying(ctx, false)
	}
	return errors.Join(err, v.Close(ctx))
}
