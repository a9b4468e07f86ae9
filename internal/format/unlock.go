package format

import (
	"errors"
	"fmt"
	"slices"

	"github.com/codedvolume/codedvolume/internal/keys"
)

// MaxKeys bounds the wrapped keys of a root: the old and the new, while the passphrase changes.
const MaxKeys = 2

var (
	// ErrNeedsKey means that a volume is encrypted, and no passphrase was given.
	ErrNeedsKey = errors.New("a key is needed")
	// ErrWrongPassphrase means that no passphrase that was given opens a volume.
	ErrWrongPassphrase = keys.ErrWrongPassphrase
	// ErrNotEncrypted means that a passphrase was given for a volume that would ignore it.
	ErrNotEncrypted = errors.New("a key was given")
)

// CheckPassphrases returns an error unless there is a passphrase exactly if the volume needs one.
func CheckPassphrases(v Volume, passphrases []keys.Passphrase) error {
	switch given := slices.ContainsFunc(passphrases, func(p keys.Passphrase) bool { return !p.IsZero() }); {
	case given == v.Encrypted:
		return nil
	case given:
		return fmt.Errorf("%w, but volume %s is not encrypted", ErrNotEncrypted, v.Name)
	default:
		return fmt.Errorf("%w: volume %s is encrypted", ErrNeedsKey, v.Name)
	}
}

// Unlocked is a volume key, and the wrapping that it was taken from.
type Unlocked struct {
	Key     keys.Key
	Wrapped keys.Wrapped
}

// Unlock opens a root's key with any of some passphrases, which takes a stretch for each that it tries. It returns
// the zero value if the volume is not encrypted, or if no engine has given it a key yet.
func Unlock(v Volume, r *Root, passphrases []keys.Passphrase) (Unlocked, error) {
	if err := CheckPassphrases(v, passphrases); err != nil || !v.Encrypted {
		return Unlocked{}, err
	}
	if len(r.Keys) == 0 {
		if r.Written || r.IsOpen() {
			return Unlocked{}, fmt.Errorf("%w: volume %s is encrypted and has a log, but its root has no key", ErrDamaged, v.Name)
		}
		return Unlocked{}, nil
	}
	failure, owner := ErrWrongPassphrase, Identity(v)
	for _, p := range passphrases {
		if p.IsZero() {
			continue
		}
		for _, w := range r.Keys {
			key, err := w.Unwrap(p, owner[:])
			if err == nil {
				return Unlocked{key, w}, nil
			}
			if !errors.Is(err, ErrWrongPassphrase) {
				failure = err
			}
		}
	}
	return Unlocked{}, fmt.Errorf("unlock volume %s: %w", v.Name, failure)
}

func (e *encoder) keys(list []keys.Wrapped) {
	e.uint(uint64(len(list)))
	for _, w := range list {
		e.raw(w[:])
	}
}

func (d *decoder) keys() (list []keys.Wrapped) {
	for range d.count(MaxKeys) {
		list = append(list, keys.Wrapped(d.take(keys.WrappedBytes)))
	}
	d.require(len(list) > 0, "its list of keys is empty")
	return list
}
