// Package store keeps named objects in an S3 bucket or a directory. It knows nothing of what they hold.
package store

import (
	"context"
	"errors"
	"iter"
	"time"
)

var (
	// ErrNotFound means that the store was reached, and has no such object. A missing bucket is ErrNoBucket.
	ErrNotFound = errors.New("no such object")
	// ErrNoBucket means that the server says that it has no such bucket.
	ErrNoBucket = errors.New("no such bucket")
	// ErrFull means that the store has no room, or that a quota is used up.
	ErrFull = errors.New("the repository is full")
	// ErrDenied means that the store refuses the credentials, or refuses them this request.
	ErrDenied = errors.New("access is denied")
)

// Object describes an object.
type Object struct {
	Name  string
	Bytes int64
	// Modified is by the store's clock.
	Modified time.Time
}

// Store is a flat set of objects. A name is made of lower-case letters, digits and hyphens, in parts that slashes
// join. Each call sees the effect of all that returned before it began, on any machine. A call retries what
// may pass, for a bounded time. A Store is safe for concurrent use.
type Store interface {
	// Put stores an object durably, and replaces any of that name. It appears whole or not at all.
	Put(ctx context.Context, name string, content []byte) error
	// Get returns an object's bytes, or as many of the first of them as the limit allows. It uses the room of buffer,
	// which may be nil, if that is enough.
	Get(ctx context.Context, name string, limitBytes int, buffer []byte) ([]byte, error)
	// List yields the objects in a folder and below it, in the order of their names' bytes. A folder is a name and a
	// slash. It yields each object that exists throughout exactly once, or ends with an error. A file whose name no
	// Put accepts is left out.
	List(ctx context.Context, folder string) iter.Seq2[Object, error]
	// Delete removes objects. One that does not exist is no error.
	Delete(ctx context.Context, names ...string) error
	// String is the store's URL, with no credential.
	String() string
}
