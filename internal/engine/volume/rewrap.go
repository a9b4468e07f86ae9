package volume

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/keys"
)

// This file changes the passphrase from another process than the engine's. The passphrase never leaves that process.

var errUnproven = errors.New("the new wrapping was not made from the volume's key, or the passphrase has been changed meanwhile")

// proof shows that whoever made a wrapping had the volume key. The engine has no passphrase to open a wrapping
// with, and one of another key would lock everybody out. It also names the wrapping that is replaced, so that a
// late copy of a request cannot undo a later change.
type proof [sha256.Size]byte

func prove(key keys.Key, old, next keys.Wrapped) proof {
	h := hmac.New(sha256.New, key.Derive("codedvolume rewrap"))
	h.Write(old[:])
	h.Write(next[:])
	return proof(h.Sum(nil))
}

// CheckKey returns an error unless the config has a passphrase that opens the volume, or has none and needs none.
// It fences nobody and changes nothing. While fewer than k shards answer it waits, for a bounded time.
func CheckKey(ctx context.Context, config Config) error {
	_, _, err := unlockKey(ctx, config)
	return err
}

func unlockKey(ctx context.Context, config Config) (format.Unlocked, Tuning, error) {
	c, err := newContact(config)
	if err != nil {
		return format.Unlocked{}, Tuning{}, err
	}
	defer c.release(ErrClosed)
	ctx, cancel := context.WithTimeout(ctx, c.tuning.AgentPatience)
	defer cancel()
	err = c.persist(ctx, func(time.Duration) error {
		_, err := c.inspect(ctx)
		return err
	})
	return c.unlocked, c.tuning, err
}

// ChangePassphrase is [Volume.SetPassphrase] by way of [Submit].
func ChangePassphrase(ctx context.Context, config Config, next keys.Passphrase) error {
	if next.IsZero() {
		return fmt.Errorf("volume %s cannot be given an empty passphrase", config.Volume.Name)
	}
	old, tuning, err := unlockKey(ctx, config)
	if err != nil {
		return err
	}
	if old.Key.IsZero() {
		return fmt.Errorf("volume %s has no key yet: its first attach gives it one", config.Volume.Name)
	}
	wrapped := tuning.wrap(old.Key, next, config.Volume)
	return Submit(ctx, config, Request{Kind: setWrapping, wrapped: wrapped, proof: prove(old.Key, old.Wrapped, wrapped)})
}

func (v *Volume) acceptWrapping(ctx context.Context, next keys.Wrapped, given proof) error {
	v.mu.Lock()
	stored := v.keyring.stored
	v.mu.Unlock()
	if !slices.ContainsFunc(stored, func(old keys.Wrapped) bool {
		want := prove(v.keyring.key, old, next)
		// An earlier engine may have carried out this very request.
		return hmac.Equal(given[:], want[:]) || len(stored) == 1 && old == next
	}) {
		return errUnproven
	}
	return v.setWrappedKey(ctx, next)
}
