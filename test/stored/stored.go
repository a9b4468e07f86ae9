// Package stored keeps samples of stored data in zip archives, for the tests that show that they still open.
package stored

import (
	"archive/zip"
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/codedvolume/codedvolume/internal/format"
)

var store = flag.Bool("store", false, "add the samples of this format version to testdata; those that exist are never replaced")

// Sample is agents' directories, and files that say what they should give back.
type Sample struct {
	Dirs  []string
	Files map[string][]byte
}

// Open unpacks testdata/NAME.zip. With -store, a missing one is first made of what build returns, whose
// agents must have stopped. A name starts with its format version, as in v2-encrypted.
func Open(t *testing.T, name string, build func() Sample) Sample {
	t.Helper()
	path := filepath.Join("testdata", name+".zip")
	if _, err := os.Stat(path); err != nil && *store {
		if !strings.HasPrefix(name, fmt.Sprintf("v%d-", format.Newest)) {
			t.Fatalf("%s is missing, and this build writes another version", path)
		}
		if err := build().pack(path, t.TempDir()); err != nil {
			t.Fatal(err)
		}
	}
	sample, err := unpack(path, t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	return sample
}

func (s Sample) pack(path, scratch string) (err error) {
	for name, content := range s.Files {
		err = errors.Join(err, os.WriteFile(filepath.Join(scratch, name), content, 0o600))
	}
	for i, dir := range s.Dirs {
		err = errors.Join(err, os.CopyFS(filepath.Join(scratch, strconv.Itoa(i)), os.DirFS(dir)))
	}
	var archive bytes.Buffer
	w := zip.NewWriter(&archive)
	if err := errors.Join(err, w.AddFS(os.DirFS(scratch)), w.Close(), os.MkdirAll(filepath.Dir(path), 0o750)); err != nil {
		return err
	}
	return os.WriteFile(path, archive.Bytes(), 0o600)
}

func unpack(path, into string) (Sample, error) {
	archive, err := zip.OpenReader(path)
	if err != nil {
		return Sample{}, err
	}
	defer archive.Close()
	entries, err := fs.ReadDir(archive, ".")
	if err := errors.Join(err, os.CopyFS(into, archive)); err != nil {
		return Sample{}, err
	}
	s := Sample{Files: map[string][]byte{}}
	for _, entry := range entries {
		if entry.IsDir() {
			s.Dirs = append(s.Dirs, filepath.Join(into, strconv.Itoa(len(s.Dirs))))
		} else if s.Files[entry.Name()], err = fs.ReadFile(archive, entry.Name()); err != nil {
			return Sample{}, err
		}
	}
	return s, nil
}
