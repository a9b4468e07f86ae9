package volume

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/keys"
)

// Each of these ends an attach or the reading of a snapshot at once.
var (
	// ErrNeedsKey means that the volume is encrypted, and no passphrase was given.
	ErrNeedsKey = format.ErrNeedsKey
	// ErrWrongPassphrase means that no passphrase that was given opens the volume.
	ErrWrongPassphrase = format.ErrWrongPassphrase
	// ErrNotEncrypted means that a passphrase was given, and the volume is not encrypted.
	ErrNotEncrypted = format.ErrNotEncrypted
)

// keyring is an encrypted volume's key, and the wrappings of it that roots store.
type keyring struct {
	// key never changes.
	key keys.Key
	// turn holds a token while the passphrase is being changed.
	turn chan struct{}
	// known is the wrapping whose passphrase the user is surest to have: the one that opened the volume, or
	// the last that was set. It is guarded by turn.
	known keys.Wrapped
	// stored goes into the next root. It is changed with both turn and Volume.mu held, and never in place.
	stored []keys.Wrapped
}

// newKeyring returns the keyring for the root that an attach has settled on, and has unlocked. If that has no key,
// it makes one. Every root then has it, and nothing is sent to a segment or a journal until one is committed.
func (c *contact) newKeyring(root *format.Root) keyring {
	if !c.info.Encrypted {
		return keyring{}
	}
	ring := keyring{key: c.unlocked.Key, turn: make(chan struct{}, 1), known: c.unlocked.Wrapped, stored: c.wrappings(root)}
	if ring.key.IsZero() {
		first := slices.IndexFunc(c.config.Passphrases, func(p keys.Passphrase) bool { return !p.IsZero() })
		ring.key = keys.New()
		ring.known = c.tuning.wrap(ring.key, c.config.Passphrases[first], c.info)
		ring.stored = []keys.Wrapped{ring.known}
	}
	return ring
}

// wrappings returns those of a root's key. A log that is being filled has those of the one that it is to follow.
func (c *contact) wrappings(root *format.Root) []keys.Wrapped {
	if before := c.config.follows; before != nil {
		return before.keys
	}
	return root.Keys
}

// wrap seals a key for the volume that a log belongs to, so that every log of it can keep the wrapping.
func (t Tuning) wrap(key keys.Key, p keys.Passphrase, log format.Volume) keys.Wrapped {
	id := format.Identity(log)
	if t.WeakWrapping {
		return key.WrapWeakly(p, id[:])
	}
	return key.Wrap(p, id[:])
}

// SetPassphrase durably makes p the only passphrase that opens the volume. I/O goes on, and no data is rewritten.
// If it fails or the engine dies, the old passphrase or p opens the volume, and another call finishes the change.
func (v *Volume) SetPassphrase(ctx context.Context, p keys.Passphrase) error {
	if p.IsZero() {
		return fmt.Errorf("volume %s cannot be given an empty passphrase", v.info.Name)
	}
	v.mu.Lock()
	root := format.Root{Keys: v.keyring.stored}
	v.mu.Unlock()
	found, err := format.Unlock(v.info, &root, []keys.Passphrase{p})
	if errors.Is(err, ErrNotEncrypted) {
		return err
	} else if err != nil {
		found.Wrapped = v.tuning.wrap(v.keyring.key, p, v.info)
	}
	return v.setWrappedKey(ctx, found.Wrapped)
}

// setWrappedKey makes a wrapping of the volume's key the only one.
func (v *Volume) setWrappedKey(ctx context.Context, next keys.Wrapped) error {
	ring := &v.keyring
	if !v.info.Encrypted {
		return fmt.Errorf("%w, but volume %s is not encrypted", ErrNotEncrypted, v.info.Name)
	}
	if err := next.Check(); err != nil {
		return fmt.Errorf("change the passphrase of volume %s: %w", v.info.Name, err)
	}
	select {
	case ring.turn <- struct{}{}:
		defer func() { <-ring.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	for _, step := range keySteps(ring.stored, ring.known, next) {
		err := v.changeRoot(ctx, func() error {
			if ring.stored = step; len(step) == 1 {
				ring.known = next
			}
			return nil
		})
		if err != nil {
			return fmt.Errorf("change the passphrase of volume %s: %w", v.info.Name, err)
		}
	}
	return nil
}

// keySteps returns the keys of the roots to commit, in order, so that next is the only one. Any k shards show the
// last committed root or a later one. So a key is dropped only after a root with one that stays is committed,
// and one passphrase then opens the volume whichever k answer. stored itself may not be committed yet.
func keySteps(stored []keys.Wrapped, known, next keys.Wrapped) (steps [][]keys.Wrapped) {
	if len(stored) == format.MaxKeys {
		steps = append(steps, stored)
	}
	if !slices.Contains(stored, next) {
		steps = append(steps, []keys.Wrapped{known, next})
	}
	return append(steps, []keys.Wrapped{next})
}
