package pod

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/keys"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// KeyDir is the directory that holds an engine's passphrases. Package handoff names its files.
type KeyDir string

// Passphrases returns those that may open a volume, which is none unless it is encrypted.
func (d KeyDir) Passphrases(v *handoff.Volume) ([]keys.Passphrase, error) {
	return d.passphrases(v, handoff.PassphraseFile, handoff.PreviousPassphraseFile)
}

// passphrases leaves out the files that are missing. Opening the volume says so if all are.
func (d KeyDir) passphrases(v *handoff.Volume, files ...string) (found []keys.Passphrase, err error) {
	if !v.Encrypted {
		return nil, nil
	}
	for _, file := range files {
		switch p, err := keys.ReadPassphrase(d.path(file)); {
		case err == nil:
			found = append(found, p)
		case !errors.Is(err, fs.ErrNotExist):
			return nil, err
		}
	}
	return found, nil
}

func (d KeyDir) path(file string) string { return filepath.Join(string(d), file) }

// KeepPassphrase carries out each change of the passphrase that the orders come to name, until ctx ends.
func KeepPassphrase(ctx context.Context, v Volume, orders func() *handoff.Orders, dir KeyDir, logger *slog.Logger) {
	var done string
	for pause := time.Duration(0); peer.Sleep(ctx, pause) == nil; {
		pause = ordersInterval
		change := orders().PassphraseChange
		if change == "" || change == done || !dir.holds(change) {
			continue
		}
		next, err := keys.ReadPassphrase(dir.path(handoff.PassphraseFile))
		if err == nil {
			err = v.SetPassphrase(ctx, next)
		}
		if err == nil {
			done = change
			logger.Info("changed the passphrase")
		} else if ctx.Err() == nil {
			logger.Error("cannot change the passphrase", "error", err)
			pause = retryInterval
		}
	}
}

// holds reports whether the kubelet has delivered a change. Until then the files may have any earlier passphrase.
func (d KeyDir) holds(change string) bool {
	delivered, err := os.ReadFile(d.path(handoff.ChangeFile))
	return err == nil && string(delivered) == change
}
