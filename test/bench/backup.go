package main

import (
	"crypto/rand"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/codedvolume/codedvolume/internal/backup/store"
	"github.com/codedvolume/codedvolume/internal/backup/store/storetest"
	"github.com/codedvolume/codedvolume/test/process/rig"
)

// destination is an empty place for a repository.
type destination struct {
	url, dir string
	// environment goes before a command.
	environment []string
}

func (b *bench) directory(*rig.Cluster) destination {
	dir := b.TempDir()
	return destination{url: dir, dir: dir}
}

// bucket starts an S3 server beside a cluster's agents.
func (b *bench) bucket(c *rig.Cluster) destination {
	const address = "127.0.0.1:7070"
	dir := b.TempDir()
	rig.Must(b, os.Mkdir(filepath.Join(dir, storetest.Bucket), 0o700))
	at := storetest.Access{Endpoint: "http://" + address, Credentials: store.Credentials{AccessKey: rand.Text(), SecretKey: rand.Text()}}
	server := c.Start(slices.Concat([]string{"env"}, at.ServerEnvironment(), []string{"versitygw"}, storetest.ServerArguments(address, dir))...)
	b.Cleanup(server.Kill)
	c.AwaitListening(server, address)
	return destination{at.URL("bench"), dir, at.Environment()}
}

// transfer is the repeats of a backup or a restore.
type transfer struct {
	rate    samples // in MiB/s
	peakMiB float64
}

// timeTransfer runs a command that moves a whole volume, from cold caches, and returns its output.
func (b *bench) timeTransfer(into *transfer, c *rig.Cluster, to destination, sizeBytes int64, command ...string) string {
	rig.DropCache(b, append(slices.Clone(c.Dirs), to.dir)...)
	b.settle()
	started := time.Now()
	out, peak := c.Start(slices.Concat([]string{"env"}, to.environment, command)...).SucceedWatched()
	rate := float64(sizeBytes) / rig.MiB / time.Since(started).Seconds()
	into.rate, into.peakMiB = append(into.rate, rate), max(into.peakMiB, float64(peak)/rig.MiB)
	b.Logf("%s: %s MiB/s, in %d MiB", command[1], figure(rate), peak/rig.MiB)
	return out
}

// roundTrips is the repeats of filling a volume, reading it, backing it up and restoring it.
type roundTrips struct {
	write, read           samples
	backup, image, volume transfer
}

func (b *bench) roundTrip(into *roundTrips, sizeBytes int64, start func(*rig.Cluster) destination) {
	b.scope(func() {
		c := rig.NewCluster(b, b.ours.binary, fourTwo).Create(sizeBytes)
		into.write = append(into.write, b.fio(b.ours.target(c, c.Attach()), sequentialWrite, whole(sizeBytes)).rate)
	})
	c := rig.NewCluster(b, b.ours.binary, fourTwo).Create(sizeBytes)
	e := c.Attach()
	// Making data that never repeats takes fio time, so this write is not the one to compare with.
	b.fio(b.ours.target(c, e), sequentialWrite, append(whole(sizeBytes), "--refill_buffers"))
	into.read = append(into.read, b.fio(b.ours.target(c, e), sequentialRead, whole(sizeBytes)).rate)

	to, key, agents := start(c), b.keyFile(), strings.Join(c.Addresses, ",")
	repository := []string{"--repository=" + to.url, "--key-file=" + key, rig.VolumeName}
	out := b.timeTransfer(&into.backup, c, to, sizeBytes,
		append([]string{c.Binary, "backup", "--output=json", c.SecurityFlag("admin"), "--agents=" + agents}, repository...)...)
	var report struct{ UploadedBytes int64 }
	if err := json.Unmarshal([]byte(out), &report); err != nil || report.UploadedBytes < sizeBytes {
		b.Fatalf("the data was to be incompressible, and the backup printed %q: %v", out, err)
	}
	e.Stop()
	c.Command("delete", rig.VolumeName).Succeed()

	b.scope(func() {
		image := "--out=" + filepath.Join(b.TempDir(), "image")
		b.timeTransfer(&into.image, c, to, sizeBytes, append([]string{c.Binary, "restore", image}, repository...)...)
	})
}

// benchBackup compares a first backup with reading the device from end to end, and a restore with writing it.
func benchBackup(b *bench) section {
	small, large := b.volumeBytes(), pick[int64](b, 20*rig.GiB, 640*rig.MiB)
	out := table{{"data", "repository", "work", "MiB/s", "against", "that, MiB/s", "ratio", "memory, MiB"}}
	for _, run := range []struct {
		sizeBytes int64
		kind      string
		start     func(*rig.Cluster) destination
	}{{small, "a directory", b.directory}, {small, "S3", b.bucket}, {large, "S3", b.bucket}} {
		var trips roundTrips
		for range b.repeats {
			b.scope(func() { b.roundTrip(&trips, run.sizeBytes, run.start) })
		}
		row := func(work string, t transfer, against string, that samples) {
			out.add(binarySize(run.sizeBytes), run.kind, work, t.rate.String(), against, that.String(), t.rate.ratioTo(that), figure(t.peakMiB))
		}
		row("a full backup", trips.backup, "a sequential read", trips.read)
		row("a restore to a file", trips.image, "a sequential write", trips.write)
	}
	return section{markdown: out.String()}
}
