// Package access opens the repository of a BackupRepository, from its place and the keys of its Secret.
// The manager reads those from the API server, and a pod from its orders and a mounted folder.
package access

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/codedvolume/codedvolume/internal/backup/repository"
	"github.com/codedvolume/codedvolume/internal/backup/store"
	"github.com/codedvolume/codedvolume/internal/keys"
)

// The keys of the Secret, as api/v1alpha1 documents them.
const (
	accessKeyID        = "accessKeyID"
	secretAccessKey    = "secretAccessKey"
	sessionToken       = "sessionToken"
	caBundle           = "ca.crt"
	passphrase         = "passphrase"
	previousPassphrase = "previousPassphrase"
)

var secretKeys = []string{accessKeyID, secretAccessKey, sessionToken, caBundle, passphrase, previousPassphrase}

// ErrBadSecret means that the Secret lacks a key, or has one that cannot be used.
var ErrBadSecret = errors.New("the repository's Secret is not complete")

// Place is where a repository is. It holds no secret.
type Place struct {
	Bucket   string `json:"bucket"`
	Prefix   string `json:"prefix,omitempty"`
	Endpoint string `json:"endpoint,omitempty"`
	Region   string `json:"region,omitempty"`
}

// Access is all that opens a repository. Printing it shows no secret.
type Access struct {
	// Patience is how long a request is retried. Zero means the store's default.
	Patience time.Duration
	// ReadOnly makes every write and deletion fail.
	ReadOnly bool
	// Renew, if set, gives the Secret's credentials as they are now. See [store.Options].
	Renew func() store.Credentials

	place             Place
	options           func() store.Options
	current, previous keys.Passphrase
}

// New takes the data of a repository's Secret.
func New(place Place, secret map[string][]byte) (a Access, err error) {
	text := func(key string) string { return strings.TrimSpace(string(secret[key])) }
	for _, key := range []string{accessKeyID, secretAccessKey, passphrase} {
		if text(key) == "" {
			return a, fmt.Errorf("%w: it needs the key %s", ErrBadSecret, key)
		}
	}
	if a.current, err = keys.ParsePassphrase(secret[passphrase]); err == nil && text(previousPassphrase) != "" {
		a.previous, err = keys.ParsePassphrase(secret[previousPassphrase])
	}
	if err != nil {
		return a, fmt.Errorf("%w: %w", ErrBadSecret, err)
	}
	options := store.Options{
		Endpoint: place.Endpoint, Region: place.Region, CABundle: secret[caBundle],
		Credentials: store.Credentials{AccessKey: text(accessKeyID), SecretKey: text(secretAccessKey), SessionToken: text(sessionToken)},
	}
	a.place, a.options = place, func() store.Options { return options }
	return a, nil
}

// Credentials returns those that it was made with.
func (a Access) Credentials() store.Credentials { return a.options().Credentials }

// Fingerprint changes with all that counts of a Secret's data, but for the credentials, which can be renewed in use.
func Fingerprint(secret map[string][]byte) [sha256.Size]byte {
	return sha256.Sum256(fmt.Appendf(nil, "%q %q %q", secret[caBundle], secret[passphrase], secret[previousPassphrase]))
}

// Mounted takes the folder where the Secret is mounted. It reads that again when a request is denied, since the
// kubelet keeps it current.
func Mounted(place Place, dir string) (Access, error) {
	a, err := readFolder(place, dir)
	a.Renew = func() store.Credentials {
		now, err := readFolder(place, dir)
		if err != nil {
			return store.Credentials{}
		}
		return now.Credentials()
	}
	return a, err
}

func readFolder(place Place, dir string) (Access, error) {
	secret := map[string][]byte{}
	for _, key := range secretKeys {
		value, err := os.ReadFile(filepath.Join(dir, key))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return Access{}, err
		}
		secret[key] = value
	}
	return New(place, secret)
}

// Open opens the repository with either passphrase, and writes nothing.
func (a Access) Open(ctx context.Context) (*repository.Repository, error) {
	r, _, err := a.open(ctx, repository.Open)
	return r, err
}

// OpenOrCreate is Open for a caller that writes. It makes a repository where there is none.
// One that only the previous passphrase opens is changed to the current one.
func (a Access) OpenOrCreate(ctx context.Context) (*repository.Repository, error) {
	r, outdated, err := a.open(ctx, repository.OpenOrCreate)
	if err == nil && !outdated && !a.previous.IsZero() && !a.previous.Equal(a.current) {
		// A change that was interrupted leaves the key under both.
		former := a
		former.current, former.previous = a.previous, keys.Passphrase{}
		if both, refusal := former.Open(ctx); refusal == nil {
			return r, both.ChangePassphrase(ctx, a.current)
		}
	}
	if err == nil && outdated {
		err = r.ChangePassphrase(ctx, a.current)
	}
	return r, err
}

type opener func(context.Context, store.Store, keys.Passphrase) (*repository.Repository, error)

func (a Access) open(ctx context.Context, open opener) (r *repository.Repository, outdated bool, err error) {
	options := a.options()
	options.Patience, options.Renew = a.Patience, a.Renew
	at := url.URL{Scheme: "s3", Host: a.place.Bucket, Path: "/" + strings.Trim(a.place.Prefix, "/")}
	s, err := store.Open(at.String(), options)
	if err != nil {
		return nil, false, fmt.Errorf("%w: %w", errBadSettings, err)
	}
	if a.ReadOnly {
		s = readOnly{s}
	}
	r, err = open(ctx, s, a.current)
	if outdated = errors.Is(err, keys.ErrWrongPassphrase) && !a.previous.IsZero(); outdated {
		r, err = open(ctx, s, a.previous)
	}
	return r, outdated, err
}

var errReadOnly = errors.New("the repository is read-only")

type readOnly struct{ store.Store }

func (readOnly) Put(context.Context, string, []byte) error { return errReadOnly }

func (readOnly) Delete(context.Context, ...string) error { return errReadOnly }
