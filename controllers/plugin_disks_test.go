package controllers

import (
	"testing"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

func TestPluginShowsDisks(t *testing.T) {
	w := newWorld(t, 3)
	sh := w.shell()
	w.addDisk("n0:/mnt/a", "fast")
	w.addDisk("n1:/mnt/a", "fast")
	w.setDisks("n2", v1alpha1.Disk{Path: "/mnt/missing"}, v1alpha1.Disk{Path: w.options.Agent.DataDir, Tags: []string{"fast"}})
	w.create(taggedVolume("data", 2, 1, "fast"))
	w.eventually("the disks to count their shards", func() bool {
		return w.diskStatus("n0:/mnt/a").Shards == 1 && w.diskStatus("n2:/mnt/missing").Reason == agentNotRunning
	})
	sh.run("kubectl coded disks", `^n0 /mnt/a fast Ready 1 \S+ 32Mi \S+ 0%$`, "^n0 /var/lib/codedvolume - Ready 0 ", "^n2 /mnt/missing - AgentNotRunning 0 - ",
		"^n2:/mnt/missing: pod .* is not running", "^n0:/mnt/a: it is on the filesystem of /var/lib/codedvolume")
	sh.fail("kubectl coded disks n9", "n9 is not a storage node")
	sh.run("kubectl coded status", `^n0:/mnt/a default/data#\d$`, `^n2 default/data#\d$`)
	sh.run("kubectl coded balance", "^fast 3 ", "^No shard is moving")
	sh.run("kubectl coded scrub data", `^\d n1:/mnt/a Sound$`)

	// A node's directories are on one filesystem, whose space counts once.
	w.lateClass("thin", map[string]string{"k": "2", "r": "1"})
	w.awaitCapacity("thin", func(largest, total int64) bool { return largest > 0 && total < largest*11/10 })
	w.lateClass("slow", map[string]string{"k": "2", "r": "1", "diskSelector": "slow"})
	w.awaitCapacity("slow", func(largest, total int64) bool { return largest == 0 && total == 0 })
}
