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

	"github.com/codedvolume/codedvolume/test/compat/release"
	"github.com/codedvolume/codedvolume/test/process/rig"
)

// part is a benchmark that makes one section of the page.
type part struct {
	name      string
	needs     []string // programs
	run       func(*bench) section
	peers     peerList // those that it can compare with
	diskBytes int64    // the room that a full run needs, if that is much, and without Ceph
}

var parts = []part{
	{"device", []string{"fio"}, benchDevice, allPeers, 13 * rig.GiB},
	{"encryption", []string{"fio"}, benchEncryption, nil, 13 * rig.GiB},
	{"degraded", []string{"fio"}, benchDegraded, nil, 0},
	{"wide", []string{"fio"}, benchWide, nil, 0},
	{"pausing", []string{"fio"}, benchPausing, nil, 0},
	{"limits", []string{"fio"}, benchLimits, nil, 0},
	{"sharing", []string{"fio"}, benchSharing, peerList{peerRelease}, 0},
	{"failure", []string{"fio"}, benchFailure, nil, 0},
	{"live", []string{"fio"}, benchLive, nil, 20 * rig.GiB},
	{"rebuild", []string{"fio"}, benchRebuild, peerList{peerRelease, peerCeph}, 13 * rig.GiB},
	{"link", []string{"fio", "tc"}, benchLink, nil, 0},
	{"space", []string{"fio"}, benchSpace, nil, 0},
	{"scale", []string{"fio"}, benchScale, nil, 55 * rig.GiB},
	{"terabyte", []string{"fio"}, benchTerabyte, nil, 15 * rig.GiB},
	{"backup", []string{"fio", "versitygw"}, benchBackup, nil, 55 * rig.GiB},
	{"postgres", []string{"pg_config", "mkfs.ext4", "setpriv"}, benchPostgres, peerList{peerRelease, peerLocal}, 0},
}

var cephPrograms = []string{"ceph", "ceph-mon", "ceph-mgr", "ceph-osd", "rbd"}

const packages = "fio iproute2 e2fsprogs postgresql ceph-mon ceph-mgr ceph-osd ceph-common"

// cephBytes holds Ceph's OSDs, which grow to their full size.
const cephBytes = 42 * rig.GiB

type options struct {
	short   bool
	repeats int
	page    string
	peers   peerList
	release release.Release // the latest if empty
}

// compares reports whether a part is to measure a peer.
func (o options) compares(p part, with peer) bool { return p.peers.has(with) && o.peers.has(with) }

func main() {
	log.SetFlags(log.Ltime)
	if len(os.Args) == 3 && os.Args[1] == restorerCommand {
		if err := restoreVolume(context.Background(), os.Args[2]); err != nil {
			log.Fatal(err)
		}
		return
	}
	var (
		o     = options{peers: slices.Clone(allPeers)}
		names []string
	)
	for _, p := range parts {
		names = append(names, p.name)
	}
	chosen := flag.String("parts", strings.Join(names, ","), "the parts to run")
	flag.Var(&o.peers, "peers", "the `list` of what to compare with: release, ceph, and local for the disk and the front end alone")
	flag.StringVar((*string)(&o.release), "release", "", "the `name` of the release to compare with (default: the latest)")
	noCeph := flag.Bool("no-ceph", false, "leave Ceph out of the peers")
	flag.BoolVar(&o.short, "short", false, "small sizes and runs of a few seconds")
	flag.IntVar(&o.repeats, "repeats", 0, "runs of each measurement (default: 3, or 1 with -short)")
	flag.StringVar(&o.page, "write", "", "the `page` whose tables to replace, such as docs/performance.md")
	flag.Parse()
	if *noCeph {
		o.peers = slices.DeleteFunc(o.peers, func(p peer) bool { return p == peerCeph })
	}

	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	err := runParts(ctx, strings.Split(*chosen, ","), o)
	stop()
	if err != nil {
		log.Fatal(err)
	}
}

func runParts(ctx context.Context, names []string, o options) error {
	if o.repeats < 1 {
		o.repeats = 3
		if o.short {
			o.repeats = 1
		}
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
	var released build
	if slices.ContainsFunc(chosen, func(p part) bool { return o.compares(p, peerRelease) }) {
		if released, err = buildRelease(ctx, o.release); err != nil {
			return err
		}
	}

	var errs []error
	for _, p := range chosen {
		log.Printf("part %s", p.name)
		if err := runPart(&bench{ctx: ctx, options: o, ours: build{"CodedVolume 4+2", binary}, released: released}, p); err != nil {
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
		if err := checkPart(parts[i], o); err != nil {
			return nil, fmt.Errorf("part %s: %w", name, err)
		}
		chosen = append(chosen, parts[i])
	}
	return chosen, nil
}

// checkPart finds what would stop a part, before any has taken its time.
func checkPart(p part, o options) error {
	if o.page != "" && (o.short || o.repeats < 3 || slices.ContainsFunc(p.peers, func(with peer) bool { return !o.peers.has(with) })) {
		return errors.New("-write takes only a full run: no -short, all the part's peers, and 3 or more repeats")
	}
	if o.compares(p, peerCeph) {
		p.needs, p.diskBytes = slices.Concat(p.needs, cephPrograms), p.diskBytes+cephBytes
	}
	for _, program := range p.needs {
		if _, err := exec.LookPath(program); err != nil {
			return fmt.Errorf("%s is missing: apt-get install %s, run hack/tool versitygw, and add bin/tools to PATH", program, packages)
		}
	}
	if o.short {
		return nil
	}
	return checkRoom(os.TempDir(), p.diskBytes)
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
