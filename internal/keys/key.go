package keys

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"sync"

	"golang.org/x/crypto/argon2"
)

const (
	// KeyBytes is the length of a key, and of each that is derived from it.
	KeyBytes = 32
	// WrappedBytes is the length of a wrapped key.
	WrappedBytes = headBytes + sealBytes + KeyBytes

	// The head is the method, Argon2id's passes and MiB, and a salt. The seal is GCM's nonce and tag.
	headBytes = 3 + 16
	sealBytes = 12 + 16

	methodArgon2id = 1
	// A guess costs 32 MiB, which an engine has to spare before it has queued any write.
	newPasses, newMiB = 3, 32
	maxPasses, maxMiB = 16, 128
)

var (
	// ErrWrongPassphrase means that a key was wrapped under another passphrase, or for another owner.
	ErrWrongPassphrase = errors.New("the passphrase is wrong")
	// ErrUnknownMethod means that a key was not wrapped in any way that this build knows.
	ErrUnknownMethod = errors.New("the key is wrapped by an unknown method")
)

// stretching lets one passphrase be stretched at a time, which bounds the memory.
var stretching sync.Mutex

// Key is a random secret that never changes. The zero value stands for none.
type Key struct{ reveal func() []byte }

// Wrapped is a key as it is stored: encrypted under a passphrase.
type Wrapped [WrappedBytes]byte

// New returns a key that nobody else has.
func New() Key {
	secret := make([]byte, KeyBytes)
	_, _ = rand.Read(secret) // It never fails.
	return Key{func() []byte { return secret }}
}

// IsZero reports whether there is no key.
func (k Key) IsZero() bool { return k.reveal == nil }

func (Key) String() string { return "(a key)" }

// Reveal returns the secret, or nil if there is none. It is for passing the key to another process, in memory.
func (k Key) Reveal() []byte {
	if k.IsZero() {
		return nil
	}
	return slices.Clone(k.reveal())
}

// Revealed reverses [Key.Reveal].
func Revealed(secret []byte) (Key, error) {
	if len(secret) == 0 {
		return Key{}, nil
	}
	if len(secret) != KeyBytes {
		return Key{}, fmt.Errorf("a key has %d bytes, not %d", KeyBytes, len(secret))
	}
	return Key{func() []byte { return secret }}, nil
}

// Derive returns the secret for one purpose. It says nothing of those for others.
func (k Key) Derive(purpose string) []byte {
	return must(hkdf.Expand(sha256.New, k.reveal(), purpose, KeyBytes))
}

// Wrap encrypts the key under a passphrase. It opens only for the same owner, such as a volume's ID. Under the
// zero passphrase, anyone can open it.
func (k Key) Wrap(p Passphrase, owner []byte) Wrapped { return k.wrap(p, owner, newPasses, newMiB) }

// WrapWeakly is Wrap at the least cost, which barely slows a guess. It is for tests that unwrap thousands of times.
func (k Key) WrapWeakly(p Passphrase, owner []byte) Wrapped { return k.wrap(p, owner, 1, 1) }

func (k Key) wrap(p Passphrase, owner []byte, passes, mib byte) Wrapped {
	w := Wrapped{methodArgon2id, passes, mib}
	_, _ = rand.Read(w[3:headBytes]) // It never fails.
	copy(w[headBytes:], w.sealer(p).Seal(nil, nil, k.reveal(), slices.Concat(w[:headBytes], owner)))
	return w
}

// Check returns an error if no passphrase can open w in this build.
func (w Wrapped) Check() error {
	if method, passes, mib := w[0], w[1], w[2]; method != methodArgon2id || passes == 0 || passes > maxPasses || mib == 0 || mib > maxMiB {
		return fmt.Errorf("%w: number %d, with %d passes over %d MiB", ErrUnknownMethod, method, passes, mib)
	}
	return nil
}

// Unwrap reverses [Key.Wrap].
func (w Wrapped) Unwrap(p Passphrase, owner []byte) (Key, error) {
	if err := w.Check(); err != nil {
		return Key{}, err
	}
	secret, err := w.sealer(p).Open(nil, nil, w[headBytes:], slices.Concat(w[:headBytes], owner))
	if err != nil {
		return Key{}, ErrWrongPassphrase
	}
	return Key{func() []byte { return secret }}, nil
}

// sealer stretches a passphrase as the head says.
func (w Wrapped) sealer(p Passphrase) cipher.AEAD {
	stretching.Lock()
	defer stretching.Unlock()
	stretched := argon2.IDKey(p.bytes(), w[3:headBytes], uint32(w[1]), uint32(w[2])<<10, 1, KeyBytes)
	return must(cipher.NewGCMWithRandomNonce(must(aes.NewCipher(stretched))))
}

// must is for calls that fail only on a length which is a constant here.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
