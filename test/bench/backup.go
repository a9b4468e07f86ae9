package main

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/codedvolume/codedvolume/internal/backup/access"
	"github.com/codedvolume/codedvolume/internal/backup/store"
	"github.com/codedvolume/codedvolume/internal/backup/store/storetest"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
	"github.com/codedvolume/codedvolume/test/process/rig"
)

const bucketPrefix = "bench"

// destination is an empty place for a repository.
type destination struct {
	url, dir string
	// s3 is nil for a directory.
	s3 *storetest.Access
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
	return destination{at.URL(bucketPrefix), dir, &at}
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
	environment := []string{"env"}
	if to.s3 != nil {
		environment = append(environment, to.s3.Environment()...)
	}
	started := time.Now()
	out, peak := c.Start(append(environment, command...)...).SucceedWatched()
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
	var report struct {
		ID            string
		UploadedBytes int64
	}
	if err := json.Unmarshal([]byte(out), &report); err != nil || report.UploadedBytes < sizeBytes {
		b.Fatalf("the data was to be incompressible, and the backup printed %q: %v", out, err)
	}
	e.Stop()
	c.Command("delete", rig.VolumeName).Succeed()

	b.scope(func() {
		image := "--out=" + filepath.Join(b.TempDir(), "image")
		b.timeTransfer(&into.image, c, to, sizeBytes, append([]string{c.Binary, "restore", image}, repository...)...)
	})
	if to.s3 != nil {
		b.timeTransfer(&into.volume, c, to, sizeBytes, b.restorer(c.Create(sizeBytes), *to.s3, key, report.ID)...)
	}
}

// restorer returns the command that restores a backup into a cluster's new volume.
func (b *bench) restorer(c *rig.Cluster, s3 storetest.Access, keyFile, backupID string) []string {
	secret := b.TempDir()
	rig.Must(b, errors.Join(
		os.Symlink(keyFile, filepath.Join(secret, "passphrase")),
		os.WriteFile(filepath.Join(secret, "accessKeyID"), []byte(s3.Credentials.AccessKey), 0o600),
		os.WriteFile(filepath.Join(secret, "secretAccessKey"), []byte(s3.Credentials.SecretKey), 0o600),
	))
	status := c.Status()
	orders := handoff.Orders{
		Volume: handoff.Volume{
			VolumeID: status.ID, Name: rig.VolumeName, K: c.Code.K, R: c.Code.R, Construction: c.Code.Construction,
			ParityRepair: msrcode.Optimal, MinWriteShards: format.DefaultMinWriteShards(c.Code.K, c.Code.R),
		},
		SizeBytes: status.SizeBytes,
		Backup:    &handoff.Backup{ID: backupID, Repository: access.Place{Bucket: storetest.Bucket, Prefix: bucketPrefix, Endpoint: s3.Endpoint}},
	}
	for _, address := range c.Addresses {
		orders.Agents = append(orders.Agents, handoff.Agent{Address: address})
	}
	self, err := os.Executable()
	rig.Must(b, err)
	encoded, err := json.Marshal(restoration{orders, filepath.Join(c.Certs, "admin"), secret})
	rig.Must(b, err)
	return []string{self, restorerCommand, string(encoded)}
}

// benchBackup compares a first backup with reading the device from end to end, and a restore with writing it.
func benchBackup(b *bench) section {
	small, large := b.volumeBytes(), pick[int64](b, 20*rig.GiB, 640*rig.MiB)
	out := table{{"data", "repository", "work", "MiB/s", "against", "that, MiB/s", "ratio", "memory, MiB"}}
	for _, run := range []struct {
		sizeBytes int64
		repeats   int
		kind      string
		start     func(*rig.Cluster) destination
	}{{small, b.repeats, "a directory", b.directory}, {small, b.repeats, "S3", b.bucket}, {large, 1, "S3", b.bucket}} {
		var trips roundTrips
		for range run.repeats {
			b.scope(func() { b.roundTrip(&trips, run.sizeBytes, run.start) })
		}
		row := func(work string, t transfer, against string, that samples) {
			out.add(binarySize(run.sizeBytes), run.kind, work, t.rate.String(), against, that.String(), t.rate.ratioTo(that), figure(t.peakMiB))
		}
		row("a full backup", trips.backup, "a sequential read", trips.read)
		row("a restore to a file", trips.image, "a sequential write", trips.write)
		if len(trips.volume.rate) > 0 {
			row("a restore to a volume", trips.volume, "a sequential write", trips.write)
		}
	}
	return section{markdown: out.String()}
}
