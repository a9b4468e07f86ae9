// Package vfs is the little of a filesystem that shards need, so that tests can put a failing one
// in its place.
package vfs

import "io"

// Mode says how a file is opened.
type Mode int

const (
	// Read opens a file that exists, with no read-ahead.
	Read Mode = iota
	// Write opens a file for reading and writing, and creates it if need be.
	Write
	// Update is Write for a file that must exist, so that no empty one takes a lost one's place.
	Update
)

// FS is a directory tree. Names are relative to its top, which is ".". A missing name gives an error
// that matches fs.ErrNotExist. A change to a directory is durable only after SyncDir.
type FS interface {
	Open(name string, mode Mode) (File, error)
	// Mkdir succeeds if the directory exists.
	Mkdir(name string) error
	// Remove removes a file or an empty directory.
	Remove(name string) error
	// Rename replaces a file, atomically, by another of the same directory. It also gives a directory a name that is free.
	Rename(from, to string) error
	// List returns a directory's names in order.
	List(dir string) ([]string, error)
	SyncDir(dir string) error
	Space() (capacityBytes, freeBytes int64, err error)
}

// File is an open file, for one goroutine at a time. Until Sync succeeds, a crash may keep any subset of the sectors written. After
// Sync fails, what was written may be readable and yet never reach the disk.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Size() (int64, error)
	Truncate(size int64) error
	// Sync fails if the file has been removed, since nothing in it would outlive a restart.
	Sync() error
	// DropCache makes later reads come from the disk, as far as it can.
	DropCache()
}
