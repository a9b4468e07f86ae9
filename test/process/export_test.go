package process

import (
	"math/bits"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/codedvolume/codedvolume/pkg/msrcode"
	"github.com/codedvolume/codedvolume/test/process/rig"
)

// describeFiles gives the name, size, times and checksum of everything under some directories.
func describeFiles(t *testing.T, dirs []string) string {
	t.Helper()
	return rig.Run(t, append(append([]string{"find"}, dirs...), "-printf", `%p %s %T@ %C@\n`, "-type", "f", "-exec", "cksum", "{}", "+")...)
}

func TestExportFromAnyKDirectories(t *testing.T) {
	t.Parallel()
	for _, code := range scaled([]msrcode.Params{fourTwo, twoOne}, []msrcode.Params{fourTwo, twoOne, sixThree, eightThree}) {
		t.Run(codeName(code), func(t *testing.T) {
			const size, written = gib, 12 * mib
			c := newVolume(t, code, size)
			e, m := filledVolume(t, c, written)
			rig.Must(t, m.scatter(newRandom(t), 500))
			m.discard(mib, 2*mib)
			rig.Must(t, m.writeAndFlush(0, block))
			// A rescue starts from a crash.
			e.Kill()
			c.KillAgents(c.Shards()...)
			before := describeFiles(t, c.Dirs)

			image := filepath.Join(t.TempDir(), "image")
			export := func(dirs ...string) *rig.Process {
				return rig.Start(t, nil, append([]string{binary, "export", "--out", image, rig.VolumeName}, dirs...)...)
			}
			for set := range uint(1) << len(c.Dirs) {
				if bits.OnesCount(set) != code.K {
					continue
				}
				var dirs []string
				for shard, dir := range c.Dirs {
					if set>>shard&1 == 1 {
						dirs = append([]string{dir}, dirs...)
					}
				}
				export(dirs...).Succeed()
				m.open(image)
				m.verify()
				info, err := os.Stat(image)
				rig.Must(t, err)
				if allocated := rig.AllocatedBytes(t, image); info.Size() != size || allocated > written {
					t.Fatalf("the image has %d bytes and takes %d, want %d and at most %d", info.Size(), allocated, size, written)
				}
				rig.Must(t, os.Remove(image))
			}

			expectRefusal(t, export(c.Dirs[:code.K-1]...), "shards")
			if left, _ := os.ReadDir(filepath.Dir(image)); len(left) > 0 {
				t.Errorf("a failed export left %v", left)
			}
			rig.Must(t, os.WriteFile(image, []byte("precious"), 0o600))
			expectRefusal(t, export(c.Dirs...), "--force")
			export(append(c.Dirs, "--force")...).Succeed()
			if after := describeFiles(t, c.Dirs); after != before {
				t.Errorf("export changed the directories from\n%s\nto\n%s", before, after)
			}
		})
	}
}

func expectRefusal(t *testing.T, p *rig.Process, words ...string) {
	t.Helper()
	if code := p.Wait(); code != 1 {
		t.Errorf("exit code %d, want a refusal that says %q:\n%s%s", code, words, p.Stdout(), p.Stderr())
		return
	}
	for _, word := range words {
		if !strings.Contains(p.Stderr(), word) {
			t.Errorf("the refusal does not say %q:\n%s", word, p.Stderr())
		}
	}
}
