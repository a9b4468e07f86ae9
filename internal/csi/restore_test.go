package csi

import (
	"log/slog"
	"os"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/codedvolume/codedvolume/internal/backup/backuptest"
	"github.com/codedvolume/codedvolume/internal/backup/repository"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/engine/pod"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
)

// backUp stores the volume as it is now.
func (r *rig) backUp(repo *backuptest.Repository) *handoff.Backup {
	id := r.takeSnapshot()
	info, err := pod.Describe(&r.orders.Volume)
	r.must(err)
	config := volume.Config{Volume: info, Agents: r.orders.Addresses(), DialOptions: plaintext, Logger: slog.New(slog.DiscardHandler)}
	snapshot, err := volume.OpenSnapshot(r.Context(), config, id)
	r.must(err)
	defer snapshot.Close()
	origin := repository.Origin{Description: repository.Describe(info), VolumeID: info.ID, Snapshot: id, Taken: snapshot.Taken(), SizeBytes: snapshot.Size()}
	backup, err := repo.Backup(r.Context(), repository.NewID(), origin, snapshot, func(repository.Progress) {})
	r.must(err)
	return &handoff.Backup{Repository: repo.Place, ID: backup.ID.String()}
}

func TestARestoredFilesystemGrowsAndIsNeverFormatted(t *testing.T) {
	repo := backuptest.Start(t)
	for fsType, other := range map[string]string{"ext4": "xfs", "xfs": "ext4"} {
		t.Run(fsType, func(t *testing.T) {
			r := newRig(t, fsType)
			r.use("pod")
			r.must(os.WriteFile(r.path("pod", "file"), []byte("backed up"), 0o600))

			restored := newRig(t, other)
			restored.orders.Format, restored.orders.SizeBytes, restored.orders.Backup = false, 1<<30, r.backUp(repo)
			repo.Mount(restored.path("repository"))
			restored.startEngine()
			if err := restored.stage(t.Context()); err == nil || status.Code(err) == codes.Unavailable {
				t.Fatalf("mounting %s as %s: %v", fsType, other, err)
			}

			// The next engine has the same orders, and neither needs nor has the repository.
			restored.killEngine()
			r.must(os.RemoveAll(restored.path("repository")))
			restored.orders.FSType, restored.node = fsType, NewNode("node", restored.dir)
			restored.use("copy")
			restored.expect(restored.path("copy", "file"), "backed up")
			restored.expectSize("copy", 1<<30)
		})
	}
}
