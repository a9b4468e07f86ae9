package csi

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// The masks are feature bits of the superblock that are older than Linux 5.8.
// They catch any that a newer mkfs turns on, also one that has no name here yet.
func TestANewFilesystemSuitsTheOldestKernel(t *testing.T) {
	// The defaults of a later e2fsprogs.
	config := filepath.Join(t.TempDir(), "mke2fs.conf")
	later := "[defaults]\nbase_features = sparse_super,filetype\n[fs_types]\next4 = {\nfeatures = has_journal,extent,orphan_file,fast_commit\n}\nsmall = {\n}\n"
	if err := os.WriteFile(config, []byte(later), 0o600); err != nil {
		t.Fatal(err)
	}
	t.Setenv("MKE2FS_CONFIG", config)
	for fsType, tt := range map[string]struct {
		order binary.ByteOrder
		known map[int]uint32 // by offset
	}{
		"ext4": {binary.LittleEndian, map[int]uint32{1024 + 0x5c: 0x3f, 1024 + 0x60: 0x22d6, 1024 + 0x64: 0x47b}},
		"xfs":  {binary.BigEndian, map[int]uint32{208: 0, 212: 0x7, 216: 0x7, 220: 0}},
	} {
		t.Run(fsType, func(t *testing.T) {
			r := newRig(t, fsType)
			r.access = blockAccess()
			r.use("device")
			device, err := os.Open(r.path("device"))
			r.must(err)
			defer device.Close()
			head := make([]byte, 4096)
			_, err = device.Read(head)
			r.must(err)
			var all uint32
			for offset, known := range tt.known {
				features := tt.order.Uint32(head[offset:])
				if all |= features; features&^known != 0 {
					t.Errorf("the features at byte %d are %#x, of which %#x are too new", offset, features, features&^known)
				}
			}
			if all == 0 {
				t.Error("there is no superblock")
			}
		})
	}
}

// orderSnapshot returns at once.
func (r *rig) orderSnapshot() format.SnapshotID {
	id := format.NewSnapshotID()
	r.orders.Take = append(r.orders.Take, id.String())
	r.sendOrders()
	return id
}

func (r *rig) hasSnapshot() bool {
	var held []*agent.ShardStatus
	for _, a := range r.orders.Agents {
		client, err := agent.Dial(a.Address, plaintext...)
		r.must(err)
		status, err := client.Status(r.Context())
		r.must(errors.Join(err, client.Close()))
		held = append(held, &status.Shards[0])
	}
	stored, certain := agent.Snapshots(held)
	return certain && len(stored) > 0
}

func (r *rig) takeSnapshot() format.SnapshotID {
	id := r.orderSnapshot()
	for deadline := time.Now().Add(patience); !r.hasSnapshot(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.Fatal("no snapshot was taken")
		}
	}
	return id
}

// clone returns a larger copy of the volume, given to a pod named copy.
func (r *rig) clone() *rig {
	id := r.takeSnapshot()
	clone := newRig(r.T, r.orders.FSType)
	clone.orders.Format, clone.orders.SizeBytes = false, 1<<30
	clone.orders.Source = &handoff.Source{Volume: r.orders.Volume, SnapshotID: id.String()}
	clone.use("copy")
	return clone
}

func TestACloneHasTheFilesThatWereClosedAndNeverSynced(t *testing.T) {
	for _, fsType := range []string{"ext4", "xfs"} {
		t.Run(fsType, func(t *testing.T) {
			r := newRig(t, fsType)
			r.use("pod")
			text := func(i int) string { return strings.Repeat(fmt.Sprintln("file", i), 100) }
			for i := range 200 {
				r.must(os.WriteFile(r.path("pod", fmt.Sprint(i)), []byte(text(i)), 0o600))
			}
			clone := r.clone()
			for i := range 200 {
				clone.expect(clone.path("copy", fmt.Sprint(i)), text(i))
			}
			clone.expectSize("copy", 1<<30)
			r.must(r.within("a write", func() error { return writeSynced(r.path("pod", "later"), "not frozen") }))
		})
	}
}

func TestACloneOfARawDeviceHasWhatWasInThePageCache(t *testing.T) {
	r := newRig(t, "")
	r.use("pod")
	device, err := os.OpenFile(r.path("pod"), os.O_WRONLY, 0)
	r.must(err)
	defer device.Close()
	_, err = device.WriteString("cached")
	r.must(err)
	clone := r.clone()
	clone.expect(clone.path("copy"), "cached")
}

// A backup tool may freeze the filesystem around its snapshot, and it must find it as it left it.
func TestAFilesystemThatItsUserFrozeIsCloned(t *testing.T) {
	r := newRig(t, "ext4")
	r.use("pod")
	r.must(os.WriteFile(r.path("pod", "file"), []byte("kept"), 0o600))
	r.must(exec.Command("fsfreeze", "--freeze", r.path("pod")).Run())
	defer func() { r.must(exec.Command("fsfreeze", "--unfreeze", r.path("pod")).Run()) }()
	clone := r.clone()
	clone.expect(clone.path("copy", "file"), "kept")
}

func TestAnEngineThatIsKilledWhileItSyncsLeavesNothingStuck(t *testing.T) {
	for _, fsType := range []string{"ext4", "xfs"} {
		t.Run(fsType, func(t *testing.T) {
			r := newRig(t, fsType)
			r.use("pod")
			r.must(os.WriteFile(r.path("pod", "file"), []byte("dirty"), 0o600))
			r.stopAgents[0]()
			r.stopAgents[1]()
			r.orderSnapshot()
			r.must(r.within("the start of the sync", func() error {
				for !r.engineSyncs() {
					time.Sleep(50 * time.Millisecond)
				}
				return nil
			}))
			r.must(r.within("the engine's death", func() error {
				r.killEngine()
				return nil
			}))
			if r.within("a write", func() error { return writeSynced(r.path("pod", "file"), "too late") }) == nil {
				t.Error("the old mount took a write")
			}
			r.release("pod")
		})
	}
}

// engineSyncs reports whether a thread of the engine waits in an ioctl whose request is BLKFLSBUF.
func (r *rig) engineSyncs() bool {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/syscall", r.engine.Process.Pid))
	for _, thread := range threads {
		call, _ := os.ReadFile(thread)
		if fields := bytes.Fields(call); len(fields) > 2 && string(fields[2]) == "0x1261" {
			return true
		}
	}
	return false
}

func TestAnEngineStopsCleanlyWhenItIsOrderedTo(t *testing.T) {
	r := newRig(t, "ext4")
	r.use("pod")
	r.release("pod")
	r.orders.Stop = true
	r.sendOrders()
	r.must(r.within("the engine", r.engine.Wait))
}
