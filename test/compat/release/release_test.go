package release

import (
	"os/exec"
	"strings"
	"testing"
)

// sourceScript runs in a folder with no history, an empty cache, and only the files that hack/release needs.
// It takes the tree, the release, and a change to make to the unpacked archive.
const sourceScript = `
mkdir -p hack test/compat unpacked
cp "$1"/hack/{lib.sh,install,release} hack/
cp -r "$1/test/compat/releases" test/compat/
archive=$PWD/test/compat/releases/$2.tar.gz
export CODEDVOLUME_CACHE=$PWD/cache
hack/release source "$2"
(cd unpacked && tar -xzf "$archive" && eval "$3" && tar -czf "$archive" * && eval "${4:-}")
echo "changed"
ls "$(hack/release source "$2" || echo /missing)/go.mod"
`

func TestOnlyTheCommitPassesForARelease(t *testing.T) {
	all, err := All(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	tree, err := output(t.Context(), "realpath", "../../..")
	if err != nil {
		t.Fatal(err)
	}
	const notTheCommit = "is not commit"
	for _, c := range []struct{ name, inArchive, toArchive, refusal string }{
		{"packed again", "true", "", ""},
		{"a file changed", "echo >>source/go.mod", "", notTheCommit},
		{"a file removed", "rm source/buf.yaml", "", notTheCommit},
		{"a file added that git would ignore", "touch source/a.test", "", notTheCommit},
		{"a needed file left out", `printf '100644 blob %s\tbuf.yaml\n' $(git hash-object source/buf.yaml) >>left-out; rm source/buf.yaml`, "", notTheCommit},
		{"a file in place of one that is left out", "touch source/README.md", "", notTheCommit},
		{"another commit", "echo >>commit", "", notTheCommit},
		{"cut short", "true", `truncate --size 1000 "$archive"`, notTheCommit},
		{"missing", "true", `rm "$archive"`, "is missing"},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			cmd := exec.CommandContext(t.Context(), "bash", "-ec", sourceScript, "bash", tree, string(all[0]), c.inArchive, c.toArchive)
			cmd.Dir = t.TempDir()
			out, err := cmd.CombinedOutput()
			_, after, changed := strings.Cut(string(out), "\nchanged\n")
			if !changed || (err == nil) != (c.refusal == "") || !strings.Contains(after, c.refusal) {
				t.Errorf("want the refusal %q, and got %v:\n%s", c.refusal, err, out)
			}
		})
	}
}
