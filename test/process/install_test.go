//go:build soak

package process

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/codedvolume/codedvolume/test/process/rig"
)

// installScript takes the checkout and an empty directory. Git may open only local repositories.
const installScript = `
checkout=%q module=github.com/codedvolume/codedvolume && cd %q
GIT_ALLOW_PROTOCOL=file GIT_CONFIG_COUNT=1 GIT_CONFIG_KEY_0=url.file://$checkout.insteadOf GIT_CONFIG_VALUE_0=https://$module \
	GOPRIVATE=github.com/codedvolume GOBIN=$PWD CGO_ENABLED=0 go install "$module/cmd/...@$(git -C "$checkout" rev-parse HEAD)"
./kubectl-coded --help
`

// The commands are installed from the last commit, so this is about what is committed.
func TestInstalledCommandsRunTheStandaloneManual(t *testing.T) {
	checkout, err := filepath.Abs("../..")
	rig.Must(t, err)
	dir := t.TempDir()
	rig.Start(t, nil, "bash", "-ec", fmt.Sprintf(installScript, checkout, dir)).Succeed()

	page, err := os.ReadFile("../../docs/standalone.md")
	rig.Must(t, err)
	var script string
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllSubmatch(page, -1) {
		script += string(block[1])
	}
	_, script, _ = strings.Cut(script, "\n") // The first line builds the checkout.
	script = fmt.Sprintf("trap 'umount -q mnt; kill $(jobs -p)' ERR; cd %q; PATH=$PWD:$PATH\n%s", dir, script)
	output := rig.NewNetwork(t).Run("bash", "-ec", script)
	for _, want := range []string{"shard 2 of data is whole: method=MSR", "data.img: 12/"} {
		if !strings.Contains(output, want) {
			t.Errorf("the output lacks %q:\n%s", want, output)
		}
	}
}
