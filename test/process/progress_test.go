package process

import (
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/codedvolume/codedvolume/test/process/rig"
)

func TestRepairLogsItsProgress(t *testing.T) {
	t.Parallel()
	const size = 32 * mib
	c := newVolume(t, fourTwo, size)
	e, m := filledVolume(t, c, size)
	m.detach(e)
	c.Wipe(0)

	// At this rate the repair lasts over a minute, so it is left once it has shown itself.
	repair := c.Command("repair", "--rate", "256Ki", "--shard", "0", rig.VolumeName)
	line := regexp.MustCompile(`(?m)^rebuilding shard 0 of data: [\d.]+[KM]i of 8(\.\d)?Mi, [\d.]+[KM]i/s, [1-9]\w*s left$`)
	rig.Await(t, rig.Patience, "progress", func() bool { return repair.Exited() || line.MatchString(repair.Stderr()) })
	if !line.MatchString(repair.Stderr()) || repair.Stdout() != "" {
		t.Errorf("want progress on standard error alone, and got:\n%s\nand the output:\n%s", repair.Stderr(), repair.Stdout())
	}
}

func TestExportDrawsABarOnATerminal(t *testing.T) {
	t.Parallel()
	c := newVolume(t, fourTwo, gib)
	e, m := filledVolume(t, c, 16*mib)
	m.detach(e)
	c.KillAgents(c.Shards()...)

	// script gives it a terminal, and strace a disk that is slow enough for a bar.
	image := filepath.Join(t.TempDir(), "image")
	screen := rig.Run(t, "script", "--quiet", "--return", "/dev/null", "--command", fmt.Sprintf(
		"strace -f -o /dev/null -e trace=pwrite64 -e inject=pwrite64:delay_exit=150000 %s export --out %s %s %s",
		binary, image, rig.VolumeName, strings.Join(c.Dirs, " ")))
	const erase = `\r\x1b\[K`
	want := `^(` + erase + `exporting data \[=* +\] [\d.]+[KM]i of 16Mi, \S+/s, \w+s left)+` +
		erase + `exporting data \[={20}\] 16Mi of 16Mi, \S+/s, 0s left` + erase + `exported data to \S+\r\n$`
	if !regexp.MustCompile(want).MatchString(screen) {
		t.Errorf("want a bar that fills and is erased, and got %q", screen)
	}
	m.open(image)
	m.verify()
}
