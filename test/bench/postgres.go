package main

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"

	"github.com/codedvolume/codedvolume/test/process/rig"
)

// nobody is the user that runs PostgreSQL, which refuses root.
const nobody = 65534

// postgres is a server with default settings and pgbench's tables, reached by a socket in dir.
type postgres struct {
	b        *bench
	bin, dir string
}

func (p postgres) start(program string, args ...string) *rig.Process {
	id := strconv.Itoa(nobody)
	return rig.Start(p.b, nil, append([]string{
		"setpriv", "--reuid", id, "--regid", id, "--clear-groups", "--pdeathsig", "KILL",
		"env", "--ignore-environment", "--chdir", p.dir, "PGHOST=" + p.dir, "PGDATABASE=postgres", filepath.Join(p.bin, program),
	}, args...)...)
}

func (b *bench) startPostgres(dir string, scale int) postgres {
	p := postgres{b, strings.TrimSpace(rig.Run(b, "pg_config", "--bindir")), dir}
	rig.Must(b, os.Chown(dir, nobody, nobody))
	p.start("initdb", "--pgdata", "data").Succeed()
	server := p.start("postgres", "-D", "data", "-k", dir, "-c", "listen_addresses=")
	b.Cleanup(func() {
		server.Signal(syscall.SIGQUIT)
		server.Wait()
	})
	rig.Await(b, rig.Patience, "PostgreSQL to start", func() bool { return p.start("pg_isready").Wait() == 0 })
	p.start("pgbench", "--initialize", "--quiet", "--scale", strconv.Itoa(scale)).Succeed()
	return p
}

func (p postgres) transactionsPerSecond(clients int) float64 {
	p.b.settle()
	out := p.start("pgbench", "--client", strconv.Itoa(clients), "--time", pick(p.b, "15", "3")).Succeed()
	match := regexp.MustCompile(`tps = ([0-9.]+)`).FindStringSubmatch(out)
	if match == nil {
		p.b.Fatalf("pgbench printed %q", out)
	}
	tps, err := strconv.ParseFloat(match[1], 64)
	rig.Must(p.b, err)
	return tps
}

func benchPostgres(b *bench) section {
	scale := pick(b, 30, 2)
	var (
		names   []string
		servers []postgres
	)
	for _, of := range b.builds() {
		e := rig.NewCluster(b, of.binary, fourTwo).Create(4 * rig.GiB).Attach()
		rig.Run(b, "mkfs.ext4", "-q", e.Device)
		dir, _ := rig.Mount(b, e.Device, "ext4", "")
		names, servers = append(names, "ext4 on "+of.title), append(servers, b.startPostgres(dir, scale))
	}
	if b.peers.has(peerLocal) {
		names, servers = append(names, "the local disk"), append(servers, b.startPostgres(b.TempDir(), scale))
	}

	var out table
	for _, clients := range []int{1, 8} {
		measured := alternate(b.repeats, servers, func(p postgres, _ int) float64 { return p.transactionsPerSecond(clients) })
		row := []cell{{fmt.Sprintf("pgbench at scale %d, transactions a second", scale), fmt.Sprintf("%d at a time", clients)}}
		for i, name := range names {
			if row = append(row, cell{name, samples(measured[i]).String()}); i > 0 {
				row = append(row, cell{"ratio", samples(measured[0]).ratioTo(measured[i])})
			}
		}
		out.addCells(row)
	}
	return section{markdown: out.String()}
}
