package compat

import (
	"context"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/codedvolume/codedvolume/test/compat/release"
)

// harmless lists what a guard reports and yet stops nobody, such as a pattern that now allows more, with the reason.
// The key is the guard's own line.
var harmless = map[Break]string{
	"CodedVolume/v1alpha1.spec: rule self.construction != 'AccessOptimal' || (self.k >= 2 && ((self.r == 2 && self.k <= 14) || " +
		"(self.r == 3 && self.k <= 12))) || (self.r == 1 && self.k >= 1 && self.k <= 16) added": "it is the released rule with one more alternative",
	"CodedVolume/v1alpha1.spec: rule has(self.encryption) == has(oldSelf.encryption) added": "it holds where the new field is never set",
	"CodedVolume/v1alpha1.spec: rule has(self.fromBackup) == has(oldSelf.fromBackup) && " +
		"(!has(self.fromBackup) || self.fromBackup == oldSelf.fromBackup) added": "it holds where the new field is never set",
}

// must returns a result, or ends the test. It is called as must(f())(t).
func must[T any](result T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return result
	}
}

func thisTree(t *testing.T) string { return must(filepath.Abs("../.."))(t) }

// oldestRelease returns the source that the guards' own tests break. It never changes, so neither need they.
func oldestRelease(t *testing.T) string {
	return must(must(release.All(t.Context()))(t)[0].Source(t.Context()))(t)
}

// guard compares this tree with every release.
func guard[T any](t *testing.T, read func(root string) (T, error), compare func(was, is T) []Break) {
	t.Helper()
	now := must(read(thisTree(t)))(t)
	for _, r := range must(release.All(t.Context()))(t) {
		for _, found := range compare(must(read(must(r.Source(t.Context()))(t)))(t), now) {
			if harmless[found] == "" {
				t.Errorf("this breaks what was written against release %s:\n%s", r, found)
			}
		}
	}
}

func within[T any](t *testing.T, read func(context.Context, string) (T, error)) func(string) (T, error) {
	return func(root string) (T, error) { return read(t.Context(), root) }
}

func TestTheGoAPIKeepsEveryRelease(t *testing.T) { guard(t, within(t, ReadGoAPI), GoAPIBreaks) }

func TestTheCRDsKeepEveryRelease(t *testing.T) { guard(t, ReadCRDs, CRDBreaks) }

func TestTheChartKeepsEveryRelease(t *testing.T) { guard(t, ReadChart, ChartBreaks) }

func TestTheCommandsKeepEveryRelease(t *testing.T) { guard(t, within(t, ReadCommands), CommandBreaks) }

func TestTheProtoKeepsEveryRelease(t *testing.T) {
	buf := buildBuf(t)
	guard(t, filepath.Abs, func(was, is string) []Break { return must(ProtoBreaks(t.Context(), buf, was, is))(t) })
}

func buildBuf(t *testing.T) string {
	t.Helper()
	if out, err := exec.CommandContext(t.Context(), filepath.Join(thisTree(t), "hack", "tool"), "buf").CombinedOutput(); err != nil {
		t.Fatalf("hack/tool buf: %v\n%s", err, out)
	}
	return filepath.Join(thisTree(t), "bin", "tools", "buf")
}

// expectBreak demands a break that has this text, or none at all if the text is empty.
func expectBreak(t *testing.T, found []Break, want string) {
	t.Helper()
	if want == "" && len(found) > 0 {
		t.Errorf("a harmless change was reported: %q", found)
	}
	if want != "" && !slices.ContainsFunc(found, func(b Break) bool { return strings.Contains(string(b), want) }) {
		t.Errorf("no break says %q: %q", want, found)
	}
}
