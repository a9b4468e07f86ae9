package main

import (
	"crypto/rand"
	"os"
	"path/filepath"

	"github.com/codedvolume/codedvolume/test/process/rig"
)

// keyFile returns the path of a new passphrase.
func (b *bench) keyFile() string {
	path := filepath.Join(b.TempDir(), "key")
	rig.Must(b, os.WriteFile(path, []byte(rand.Text()), 0o600))
	return path
}

// benchEncryption runs the device table's work on an encrypted volume and a plain one.
func benchEncryption(b *bench) section {
	size, encrypted := b.volumeBytes(), build{"encrypted", b.ours.binary}
	targets := []target{
		encrypted.target(b.filledVolume(encrypted, fourTwo, size, "--key-file="+b.keyFile())),
		b.ours.target(b.filledVolume(b.ours, fourTwo, size)),
	}
	out := table{{"work", "encrypted", "plain", "ratio"}}
	for _, work := range deviceWork {
		rates := alternate(b.repeats, targets, func(t target, _ int) float64 { return b.fio(t, work.workload, b.timed(work.workload, size)).rate })
		out.add(work.title(), samples(rates[0]).String(), samples(rates[1]).String(), samples(rates[0]).ratioTo(rates[1]))
	}
	return section{markdown: out.String()}
}
