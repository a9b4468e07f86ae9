package compat

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// edit is a change to a tree, and what its guard must say of it. An empty want means that it is harmless.
type edit struct{ name, file, old, new, want string }

// apply replaces the first occurrence of the old text, in a copy of one of a tree's folders, and returns the new tree.
func (e edit) apply(t *testing.T, root, folder string) string {
	t.Helper()
	copied := t.TempDir()
	if err := os.CopyFS(filepath.Join(copied, folder), os.DirFS(filepath.Join(root, folder))); err != nil {
		t.Fatal(err)
	}
	path := filepath.Join(copied, folder, e.file)
	text := string(must(os.ReadFile(path))(t))
	if !strings.Contains(text, e.old) {
		t.Fatalf("%s lacks %q", e.file, e.old)
	}
	if err := os.WriteFile(path, []byte(strings.Replace(text, e.old, e.new, 1)), 0o600); err != nil {
		t.Fatal(err)
	}
	return copied
}

// tryEdits shows what a guard makes of each edit.
func tryEdits[T any](t *testing.T, root, folder string, read func(string) (T, error), compare func(was, is T) []Break, edits []edit) {
	was := must(read(root))(t)
	for _, e := range edits {
		t.Run(e.name, func(t *testing.T) { expectBreak(t, compare(was, must(read(e.apply(t, root, folder)))(t)), e.want) })
	}
}
