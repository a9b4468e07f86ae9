package store_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/codedvolume/codedvolume/internal/backup/store"
	"github.com/codedvolume/codedvolume/internal/backup/store/storetest"
)

// onBothStores runs a test on empty stores. dir has the objects' files.
func onBothStores(t *testing.T, test func(t *testing.T, s store.Store, dir string)) {
	t.Run("directory", func(t *testing.T) {
		dir := t.TempDir()
		test(t, openStore(t, dir, store.Options{}), dir)
	})
	t.Run("bucket", func(t *testing.T) {
		server := storetest.Start(t)
		test(t, server.Open(t, "Team A/repo"), filepath.Join(server.BucketDir, "Team A/repo"))
	})
}

func openStore(t *testing.T, url string, options store.Options) store.Store {
	t.Helper()
	s, err := store.Open(url, options)
	must(t, err)
	return s
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// wantError demands an error with the given words, which is of the given kind, if any, and of no other.
func wantError(t *testing.T, err, kind error, words ...string) {
	t.Helper()
	if err == nil {
		t.Fatalf("got no error, want %v %q", kind, words)
	}
	for _, other := range []error{store.ErrNotFound, store.ErrFull, store.ErrDenied, context.Canceled} {
		if errors.Is(err, other) != errors.Is(kind, other) {
			t.Errorf("got %q, want the kind %v", err, kind)
		}
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Errorf("%q does not say %q", err, word)
		}
	}
}

func randomBytes(length int) []byte {
	content := make([]byte, length)
	_, _ = rand.Read(content)
	return content
}

func wantContent(t *testing.T, s store.Store, name string, want []byte) {
	t.Helper()
	got, err := s.Get(t.Context(), name, 32<<20, nil)
	if err != nil || !bytes.Equal(got, want) {
		t.Fatalf("%s has %d bytes that are not the %d that were put: %v", name, len(got), len(want), err)
	}
}

func list(ctx context.Context, s store.Store, folder string) (names []string, err error) {
	for object, err := range s.List(ctx, folder) {
		if err != nil {
			return names, err
		}
		names = append(names, object.Name)
	}
	return names, nil
}

func wantList(t *testing.T, s store.Store, folder string, want ...string) {
	t.Helper()
	got, err := list(t.Context(), s, folder)
	if err != nil || !slices.Equal(got, want) {
		t.Fatalf("%q lists %d names, want %d: %v\n%.500s\n%.500s", folder, len(got), len(want), err, fmt.Sprint(got), fmt.Sprint(want))
	}
}

func plant(t *testing.T, dir string, names ...string) {
	t.Helper()
	for _, name := range names {
		must(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o700))
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(name), 0o600))
	}
}

// manyNames returns names in data/, in order.
func manyNames(count int) (names []string) {
	for i := range count {
		names = append(names, fmt.Sprintf("data/%02d/%04d", i/300, i))
	}
	return names
}

func TestGetReturnsWhatWasLastPut(t *testing.T) {
	onBothStores(t, func(t *testing.T, s store.Store, _ string) {
		for _, length := range []int{1 << 20, 0, 16 << 20, 1, 1<<20 + 4097} {
			content := randomBytes(length)
			must(t, s.Put(t.Context(), "a/b/c", content))
			wantContent(t, s, "a/b/c", content)
		}
	})
}

func TestGetKeepsToItsLimitAndUsesTheBuffer(t *testing.T) {
	onBothStores(t, func(t *testing.T, s store.Store, _ string) {
		for _, length := range []int{0, 1, 100} {
			content := randomBytes(length)
			must(t, s.Put(t.Context(), "a", content))
			for _, limit := range []int{0, 1, 99, 100, 101, math.MaxInt} {
				for _, buffer := range [][]byte{nil, make([]byte, 3), make([]byte, 0, 100)} {
					got, err := s.Get(t.Context(), "a", limit, buffer)
					if err != nil || !bytes.Equal(got, content[:min(limit, length)]) {
						t.Fatalf("a limit of %d on %d bytes gave %x: %v", limit, length, got, err)
					}
					if len(got) > 0 && len(got) <= cap(buffer) && &got[0] != &buffer[:1][0] {
						t.Errorf("%d bytes were not put in a buffer with room for %d", len(got), cap(buffer))
					}
				}
			}
		}
	})
}

func TestWhatIsNoObjectIsNotFoundAndDeletesWithoutError(t *testing.T) {
	onBothStores(t, func(t *testing.T, s store.Store, _ string) {
		wantList(t, s, "")
		must(t, s.Put(t.Context(), "a/b", []byte("x")))
		for _, name := range []string{"c", "c/d", "a", "a/b/c"} {
			for _, limit := range []int{0, 10} {
				_, err := s.Get(t.Context(), name, limit, nil)
				wantError(t, err, store.ErrNotFound, name, s.String())
			}
			must(t, s.Delete(t.Context(), name, name))
		}
		must(t, s.Delete(t.Context()))
		wantList(t, s, "c/")
		wantList(t, s, "a/b/")
		wantList(t, s, "a/", "a/b")
	})
}

func TestListIsInTheOrderOfFullNames(t *testing.T) {
	onBothStores(t, func(t *testing.T, s store.Store, dir string) {
		// A hyphen sorts before a slash, and a digit after it.
		names := []string{"f/a-", "f/a-b/c", "f/a/b-c", "f/a/b/c", "f/a/b0", "f/a0", "f/b"}
		for _, name := range append([]string{"f-g/a", "fg/a"}, names...) {
			must(t, s.Put(t.Context(), name, []byte(name)))
		}
		plant(t, dir, "f/README", "f/a/.partial", "f/lost+found/a", "f/a/b.tmp")
		wantList(t, s, "f/", names...)
		wantList(t, s, "f/a/", names[2:5]...)
		wantList(t, s, "", slices.Concat([]string{"f-g/a"}, names, []string{"fg/a"})...)

		then := time.Date(2020, 1, 2, 3, 4, 5, 0, time.UTC)
		must(t, os.Chtimes(filepath.Join(dir, "f/a-"), then, then))
		for object, err := range s.List(t.Context(), "f/") {
			if err != nil || object.Bytes != 4 || !object.Modified.Equal(then) {
				t.Errorf("got %+v: %v", object, err)
			}
			break
		}
	})
}

func TestListAndDeleteGoPastOnePage(t *testing.T) {
	onBothStores(t, func(t *testing.T, s store.Store, dir string) {
		names := manyNames(2100)
		plant(t, dir, names...)
		wantList(t, s, "data/", names...)
		must(t, s.Delete(t.Context(), names[1:2099]...))
		wantList(t, s, "data/", names[0], names[2099])
	})
}

func TestListMissesNothingWhileItsConsumerDeletes(t *testing.T) {
	onBothStores(t, func(t *testing.T, s store.Store, dir string) {
		names := manyNames(1300)
		plant(t, dir, names...)
		var got []string
		for object, err := range s.List(t.Context(), "data/") {
			must(t, err)
			if got = append(got, object.Name); len(got)%100 == 0 {
				must(t, s.Delete(t.Context(), got[len(got)-100:]...))
			}
		}
		if !slices.Equal(got, names) {
			t.Errorf("got %d of %d names", len(got), len(names))
		}
	})
}

func TestCancelledListEndsWithAnError(t *testing.T) {
	onBothStores(t, func(t *testing.T, s store.Store, dir string) {
		plant(t, dir, manyNames(1001)...)
		for _, after := range []int{1, 1000} {
			ctx, cancel := context.WithCancel(t.Context())
			var last error
			count := 0
			for _, last = range s.List(ctx, "data/") {
				if count++; count == after {
					cancel()
				}
			}
			cancel()
			wantError(t, last, context.Canceled)
		}
	})
}

// calls has each method of a store, on the object a/b.
var calls = map[storetest.Kind]func(context.Context, store.Store) error{
	storetest.Put:    func(ctx context.Context, s store.Store) error { return s.Put(ctx, "a/b", make([]byte, 1000)) },
	storetest.Delete: func(ctx context.Context, s store.Store) error { return s.Delete(ctx, "a/b") },
	storetest.Get: func(ctx context.Context, s store.Store) error {
		_, err := s.Get(ctx, "a/b", 1000, nil)
		return err
	},
	storetest.List: func(ctx context.Context, s store.Store) error {
		_, err := list(ctx, s, "a/")
		return err
	},
}

func TestCancelledCallsFailAndChangeNothing(t *testing.T) {
	onBothStores(t, func(t *testing.T, s store.Store, _ string) {
		must(t, s.Put(t.Context(), "a/b", []byte("x")))
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		for _, call := range calls {
			wantError(t, call(ctx, s), context.Canceled)
		}
		wantContent(t, s, "a/b", []byte("x"))
	})
}

func TestBadNamesAreRefused(t *testing.T) {
	onBothStores(t, func(t *testing.T, s store.Store, _ string) {
		must(t, s.Put(t.Context(), "kept", nil))
		for _, name := range []string{"", "/a", "a/", "a//b", "../a", "A", "a.b", "é", strings.Repeat("a", 256)} {
			wantError(t, s.Put(t.Context(), name, nil), nil, "not an object's name")
			wantError(t, s.Delete(t.Context(), "kept", name), nil, "not an object's name")
			_, err := s.Get(t.Context(), name, 1, nil)
			wantError(t, err, nil, "not an object's name")
			_, err = list(t.Context(), s, name+"/")
			wantError(t, err, nil, "not a folder")
		}
		_, err := list(t.Context(), s, "kept")
		wantError(t, err, nil, "not a folder")
		_, err = s.Get(t.Context(), "kept", -1, nil)
		wantError(t, err, nil, "negative")
		wantList(t, s, "", "kept")
	})
}

func TestReplacedObjectIsAlwaysWhole(t *testing.T) {
	onBothStores(t, func(t *testing.T, s store.Store, _ string) {
		const length = 100_000
		must(t, s.Put(t.Context(), "a", make([]byte, length)))
		var group errgroup.Group
		for writer := range byte(4) {
			group.Go(func() error {
				for range 10 {
					if err := s.Put(t.Context(), "a", bytes.Repeat([]byte{writer}, length)); err != nil {
						return err
					}
					got, err := s.Get(t.Context(), "a", 2*length, nil)
					if err != nil {
						return err
					} else if len(got) != length || bytes.Count(got, got[:1]) != length {
						return errors.New("an object is a mix of two Puts")
					}
				}
				return nil
			})
		}
		must(t, group.Wait())
	})
}
