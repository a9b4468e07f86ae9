// Planted shows that the simulator has teeth. It builds it against copies of the product that each have
// one bug, runs its scenario or else seeds until a few have failed, and fails if a bug goes unnoticed. Run it from the module's top.
package main

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
)

func main() {
	seeds := flag.Int("seeds", 1000, "the most seeds to run against each bug")
	only := flag.String("bug", "", "plant only the bugs whose names contain this")
	flag.Parse()
	if err := run(*seeds, *only); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(seeds int, only string) (missed error) {
	planted := false
	for _, b := range allBugs {
		if !strings.Contains(b.name, only) {
			continue
		}
		failures, ran, err := b.hunt(seeds)
		if err != nil {
			return fmt.Errorf("%s: %w", b.name, err)
		}
		planted = true
		fmt.Printf("%d %s catch %s\n", len(failures), ran, b.name)
		if len(failures) == 0 {
			missed = errors.Join(missed, fmt.Errorf("nothing catches %s", b.name))
		} else {
			fmt.Printf("     %.150s\n", failures[0])
		}
	}
	if !planted {
		return fmt.Errorf("no bug's name contains %q", only)
	}
	return missed
}

var (
	failureLine = regexp.MustCompile(`seed \d+ fails .*`)
	summaryLine = regexp.MustCompile(`\d+ of (\d+) seeds failed`)
)

// hunt returns the first line of each seed's failure, and says which seeds were run.
func (b bug) hunt(seeds int) (failures [][]byte, ran string, err error) {
	dir, err := os.MkdirTemp("", "planted")
	if err != nil {
		return nil, "", err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	overlay, err := b.writeOverlay(".", dir)
	if err != nil {
		return nil, "", err
	}
	out, err := exec.Command("go", "test", "-overlay", overlay, "-vet=off", "./test/sim",
		"-v", "-timeout=0", "-run=^"+cmp.Or(b.test, "TestSeeds")+"$", "-failures=3", "-seeds", strconv.Itoa(seeds),
		"-stride", strconv.Itoa(max(b.stride, 1))).CombinedOutput()
	if b.test != "" && bytes.Contains(out, []byte("=== RUN   "+b.test)) {
		return failureLine.FindAll(out, -1), "seeds of " + b.test, nil
	}
	summary := summaryLine.FindSubmatch(out)
	if summary == nil {
		return nil, "", errors.Join(fmt.Errorf("the seeds did not run to their end:\n%s", out), err)
	}
	return failureLine.FindAll(out, -1), fmt.Sprintf("of the first %s seeds", summary[1]), nil
}

// writeOverlay puts in dir the changed copy of a module's file, and the list that go build takes.
func (b bug) writeOverlay(module, dir string) (string, error) {
	original, copied, list := filepath.Join(module, b.file), filepath.Join(dir, "planted.go"), filepath.Join(dir, "overlay.json")
	source, err := os.ReadFile(original)
	if err != nil {
		return "", err
	}
	if n := bytes.Count(source, []byte(b.old)); n != 1 {
		return "", fmt.Errorf("%s has %q %d times, not once: bring the bug in test/sim/planted up to date", b.file, b.old, n)
	}
	encoded, err := json.Marshal(struct{ Replace map[string]string }{map[string]string{original: copied}})
	if err != nil {
		return "", err
	}
	changed := bytes.Replace(source, []byte(b.old), []byte(b.planted), 1)
	return list, errors.Join(os.WriteFile(copied, changed, 0o600), os.WriteFile(list, encoded, 0o600))
}
