package compat

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// sampleModule uses internal types as pkg/agent does: through an alias, and in signatures.
var sampleModule = map[string]string{
	"go.mod":           "module sample.test/m\n\ngo 1.26\n",
	"api/api.go":       "package api\n\nconst Version = 1\n",
	"controllers/c.go": "package controllers\n\ntype Options struct{ Port int32; hidden int }\n",
	"pkg/agent/a.go": `package agent

import (
	"iter"

	stored "sample.test/m/internal/layout"
)

type Volume = stored.Volume

type Method string

func Dial(stored.Conn) (Method, error) { return "", nil }
func New(stored.FS)                    {}
func Sizes() iter.Seq[int64]           { return nil }
`,
	"internal/layout/l.go": `package layout

type Volume struct {
	Name string
	Code Shape
}

func (Volume) Shards() int { return 0 }

type Shape struct{ K int }

type Conn interface{ Close() error }

type FS interface{ Open(Mode) error }

type Mode int

type Way string

func Unreached() {}
`,
}

// readSample replaces texts, given in pairs, in the sample's paths and files.
func readSample(t *testing.T, replacements ...string) (GoAPI, error) {
	root, replacer := t.TempDir(), strings.NewReplacer(replacements...)
	for name, text := range sampleModule {
		path := filepath.Join(root, replacer.Replace(name))
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(replacer.Replace(text)), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return ReadGoAPI(t.Context(), root)
}

func TestTheGoAPIGuardTellsBreaksFromAdditions(t *testing.T) {
	was := must(readSample(t))(t)
	for _, c := range []struct{ name, old, new, want string }{
		{"a function removed", "func Dial", "func dial", "pkg/agent.Dial: removed"},
		{"a package moved", "pkg/agent/", "pkg/server/", "pkg/agent.Dial: removed"},
		{"a signature changed", "Dial(stored.Conn)", "Dial(stored.Conn, int)", "pkg/agent.Dial: changed"},
		{"a constant changed", "Version = 1", "Version = 2", "api.Version: value changed"},
		{"a field's type changed", "Port int32", "Port int64", "controllers.Options.Port: changed"},
		{"a struct that no longer compares", "hidden int", "hidden []int", "controllers.Options: old is comparable"},
		{"a type argument changed", "Seq[int64]", "Seq[int]", "pkg/agent.Sizes: changed"},
		{"an aliased type's field removed", "Name string", "", "Volume.Name: removed"},
		{"an aliased type's method removed", "Shards()", "shards()", "Volume.Shards: removed"},
		{"a field removed two internal types down", "K int", "N int", "Shape.K: removed"},
		{"a method added to an interface that others can implement", "Close() error", "Close() error; Reset()", "Conn.Reset: added"},

		{"an internal package moved", "internal/layout", "internal/stored/format", ""},
		{"an internal type renamed", "Shape", "Params", ""},
		{"a public type moved behind an alias", "type Method string", "type Method = stored.Way", ""},
		{"a field added", "Name string", "Name string; Version int", ""},
		{"a method added to an interface that others cannot implement", "Open(Mode) error", "Open(Mode) error; Sync()", ""},
		{"an internal function removed", "func Unreached() {}", "", ""},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			expectBreak(t, GoAPIBreaks(was, must(readSample(t, c.old, c.new))(t)), c.want)
		})
	}
}

func TestAnAPIThatDoesNotCompileIsRefused(t *testing.T) {
	if _, err := readSample(t, "Version = 1", "Version = missing"); err == nil || !strings.Contains(err.Error(), "missing") {
		t.Errorf("got %v", err)
	}
}
