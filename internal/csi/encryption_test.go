package csi

import (
	"errors"
	"log/slog"
	"os"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/engine/pod"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/keys"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

func (r *rig) giveKeyFile(name, content string) {
	r.must(os.WriteFile(r.path("key.new"), []byte(content), 0o600))
	r.must(os.Rename(r.path("key.new"), r.path(name)))
}

func (r *rig) opensWith(text string) bool {
	r.Helper()
	info, err := pod.Describe(&r.orders.Volume)
	r.must(err)
	passphrase, err := keys.ParsePassphrase([]byte(text))
	r.must(err)
	err = volume.CheckKey(r.Context(), volume.Config{
		Volume: info, Passphrases: []keys.Passphrase{passphrase}, Agents: r.orders.Addresses(), DialOptions: plaintext, Logger: slog.New(slog.DiscardHandler),
	})
	if !errors.Is(err, volume.ErrWrongPassphrase) {
		r.must(err)
	}
	return err == nil
}

func TestAnEngineChangesThePassphraseUnderAFilesystem(t *testing.T) {
	r := newRigOf(t, "ext4", agent.Volume{Encrypted: true})
	r.giveKeyFile(handoff.PassphraseFile, "old")
	r.use("pod")
	r.must(writeSynced(r.path("pod", "before"), "written before"))

	// The orders may overtake the files.
	r.orders.PassphraseChange = "first"
	r.sendOrders()
	r.giveKeyFile(handoff.PassphraseFile, "new")
	r.giveKeyFile(handoff.ChangeFile, "first")
	for deadline := time.Now().Add(patience); r.opensWith("old"); {
		if time.Now().After(deadline) {
			t.Fatal("the old passphrase still opens the volume")
		}
	}
	r.must(writeSynced(r.path("pod", "after"), "written after"))
	r.release("pod")
	r.killEngine()

	// An engine that has only a wrong passphrase ends, even if it is told to format.
	r.orders.PassphraseChange, r.orders.Format = "", true
	r.giveKeyFile(handoff.PassphraseFile, "old")
	if r.startEngine(); r.within("the engine", r.engine.Wait) == nil {
		t.Fatal("an engine took the old passphrase")
	}
	r.orders.Format = false
	r.giveKeyFile(handoff.PreviousPassphraseFile, "new")
	r.use("next")
	r.expect(r.path("next", "before"), "written before")
	r.expect(r.path("next", "after"), "written after")
}
