// Bench measures the data path beside its peers, and prints the tables of
// docs/performance.md. It needs root, and a machine that does nothing else.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/codedvolume/codedvolume/test/process/rig"
)

// part is a benchmark that makes one section of the page.
type part struct {
	name  string
	needs []string // programs
	run   func(*bench) section
	large bool // it needs largePartBytes of disk
}

var (
	cephPrograms = []string{"fio", "ceph", "ceph-mon", "ceph-mgr", "ceph-osd", "rbd"}

	parts = []part{
		{"device", cephPrograms, benchDevice, true},
		{"degraded", []string{"fio"}, benchDegraded, false},
		{"rebuild", cephPrograms, benchRebuild, true},
		{"link", []string{"fio", "tc"}, benchLink, false},
		{"space", []string{"fio"}, benchSpace, false},
		{"scale", []string{"fio"}, benchScale, true},
		{"postgres", []string{"pg_config", "mkfs.ext4", "setpriv"}, benchPostgres, false},
	}
)

const packages = "fio iproute2 e2fsprogs postgresql ceph-mon ceph-mgr ceph-osd ceph-common"

// largePartBytes holds Ceph's OSDs, which grow to their full size, beside our own shards.
const largePartBytes = 55 * rig.GiB

type options struct {
	short, noCeph bool
	repeats       int
	page          string
}

func main() {
	log.SetFlags(log.Ltime)
	var (
		o     options
		names []string
	)
	for _, p := range parts {
		names = append(names, p.name)
	}
	chosen := flag.String("parts", strings.Join(names, ","), "the parts to run")
	flag.BoolVar(&o.short, "short", false, "small sizes and one repeat: shows that it runs, and little else")
	flag.BoolVar(&o.noCeph, "no-ceph", false, "leave Ceph out, while tuning")
	flag.IntVar(&o.repeats, "repeats", 3, "runs of each measurement")
	flag.StringVar(&o.page, "write", "", "the `page` whose tables to replace, such as docs/performance.md")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	err := runParts(ctx, strings.Split(*chosen, ","), o)
	stop()
	if err != nil {
		log.Fatal(err)
	}
}

func runParts(ctx context.Context, names []string, o options) error {
	if o.page != "" && (o.short || o.noCeph || o.repeats < 3) {
		return errors.New("-write takes only a full run: no -short, no -no-ceph, and 3 or more repeats")
	}
	if o.short || o.repeats < 1 {
		o.repeats = 1
	}
	chosen, err := choose(names, o)
	if err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "codedvolume-bench-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	binary, err := rig.Build(ctx, dir)
	if err != nil {
		return err
	}

	var errs []error
	for _, p := range chosen {
		log.Printf("part %s", p.name)
		if err := runPart(&bench{ctx: ctx, options: o, binary: binary}, p); err != nil {
			errs = append(errs, fmt.Errorf("part %s: %w", p.name, err))
		}
		if ctx.Err() != nil {
			break
		}
	}
	return errors.Join(errs...)
}

func choose(names []string, o options) ([]part, error) {
	var chosen []part
	for _, name := range names {
		i := slices.IndexFunc(parts, func(p part) bool { return p.name == name })
		if i < 0 {
			return nil, fmt.Errorf("there is no part %q: see -help", name)
		}
		for _, program := range parts[i].needs {
			isCeph := strings.HasPrefix(program, "ceph") || program == "rbd"
			if _, err := exec.LookPath(program); err != nil && (!isCeph || !o.noCeph) {
				return nil, fmt.Errorf("part %s needs %s: apt-get install %s", name, program, packages)
			}
		}
		if parts[i].large && !o.short {
			if err := checkRoom(os.TempDir(), largePartBytes); err != nil {
				return nil, fmt.Errorf("part %s: %w", name, err)
			}
		}
		chosen = append(chosen, parts[i])
	}
	return chosen, nil
}

// maxOtherLoad is the share of the machine that other programs may use in a run that is kept.
const maxOtherLoad = 0.05

func runPart(b *bench, p part) error {
	otherLoad := watchOtherLoad()
	var s section
	if err := b.try(func() { s = p.run(b) }); err != nil {
		return err
	}
	load := otherLoad()
	fmt.Printf("\n## %s\n\n%s\n", p.name, s.markdown)
	if load > maxOtherLoad {
		err := fmt.Errorf("other programs used %.0f%% of the machine, so these figures mean little", 100*load)
		if b.page != "" {
			return fmt.Errorf("%w, and were not written", err)
		}
		log.Print(err)
	}
	if b.page == "" {
		return nil
	}
	s.markdown += fmt.Sprintf("\nMeasured by `go run ./test/bench -parts %s` on %s.\n", p.name, describeMachine())
	return s.write(b.page, p.name)
}
