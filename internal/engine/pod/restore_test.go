package pod

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/codedvolume/codedvolume/internal/backup/backuptest"
	"github.com/codedvolume/codedvolume/internal/backup/repository"
	"github.com/codedvolume/codedvolume/internal/backup/store/storetest"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/pkg/agent"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

const mib = 1 << 20

// inRegion is a run that counts from a region's start.
func inRegion(region, start, end uint64) format.Run {
	return format.Run{Start: region*regionBlocks + start, End: region*regionBlocks + end}
}

// spread has 3 MiB in each of four regions, an empty region among them, and a last one that is short.
var spread = backuptest.Contents{
	SizeBytes: 4*repository.RegionBytes + 16*mib,
	Data: []format.Run{
		inRegion(0, 0, 767), inRegion(0, 9000, 9001), inRegion(1, 100, 868),
		inRegion(3, 5, 6), inRegion(3, regionBlocks-767, regionBlocks), inRegion(4, 4096-768, 4096),
	},
}

// restoreRig is a new volume on real agents, and a backup on a real server.
type restoreRig struct {
	*testing.T
	repo   *backuptest.Repository
	backup repository.Backup
	from   handoff.Backup
	via    RepositoryAccess
	size   int64
	config volume.Config
}

func newRestoreRig(t *testing.T, contents backuptest.Contents) *restoreRig {
	t.Parallel()
	r := &restoreRig{T: t, repo: backuptest.Start(t), size: contents.SizeBytes, via: RepositoryAccess{SecretDir: t.TempDir(), Patience: time.Millisecond}}
	r.backup = r.repo.Add(contents, repository.Description{Volume: "data", Namespace: "team", K: 4, R: 2})
	r.from = handoff.Backup{Repository: r.repo.Place, ID: r.backup.ID.String(), Namespace: "team"}
	r.repo.Mount(r.via.SecretDir)
	r.config = volume.Config{
		Volume: agent.Volume{ID: agent.NewVolumeID(), Name: "team/restored", Code: msrcode.Params{K: 2, R: 2}},
		Logger: slog.New(slog.DiscardHandler), Tuning: volume.Tuning{RecordBytes: 256 << 10},
		DialOptions: []grpc.DialOption{grpc.WithTransportCredentials(insecure.NewCredentials())},
	}
	for shard := range 4 {
		r.config.Agents = append(r.config.Agents, r.startAgent(shard))
	}
	return r
}

func (r *restoreRig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *restoreRig) startAgent(shard int) (address string) {
	server, err := agent.Open(r.TempDir(), agent.Config{Logger: r.config.Logger, DialOptions: r.config.DialOptions})
	r.must(err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	r.must(err)
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(r.Context(), listener) })
	r.Cleanup(func() {
		serving.Wait()
		_ = server.Close()
	})
	client, err := agent.Dial(listener.Addr().String(), r.config.DialOptions...)
	r.must(err)
	defer client.Close()
	r.must(client.Create(r.Context(), r.config.Volume, shard, 16*mib))
	return listener.Addr().String()
}

// attach fences the last engine, which so ends as a killed one does: with no flush.
func (r *restoreRig) attach() *volume.Volume {
	r.Helper()
	v, err := volume.Attach(r.Context(), r.config)
	r.must(err)
	r.Cleanup(func() { _ = v.Close(r.Context()) })
	return v
}

func (r *restoreRig) restore(ctx context.Context, v *volume.Volume) error {
	return RestoreBackup(ctx, v, r.from, r.size, r.via, r.config.Logger)
}

// finish restores with a new engine, and returns another.
func (r *restoreRig) finish() *volume.Volume {
	r.Helper()
	v := r.attach()
	r.must(r.restore(r.Context(), v))
	r.must(v.MarkCopying(r.Context(), false))
	return r.attach()
}

func (r *restoreRig) expectFailure(v *volume.Volume, words string) {
	r.Helper()
	err := r.restore(r.Context(), v)
	if err == nil || !strings.Contains(err.Error(), words) {
		r.Fatalf("the error is %v, and should say %q", err, words)
	}
	if status := v.Status(); status.Written && !status.Copying {
		r.Fatal("the volume counts as finished")
	}
}

func TestARestoreKeepsHolesAndLostBlocksAndIsNeverRepeated(t *testing.T) {
	contents := spread
	contents.Lost = []format.Run{inRegion(0, 767, 770), inRegion(2, 8, 9)}
	r := newRestoreRig(t, contents)
	r.size += 32 * mib
	v := r.finish()
	if contents.Check(t, v); v.Size() != r.size {
		t.Errorf("the volume has %d bytes", v.Size())
	}

	r.must(v.Discard(t.Context(), inRegion(4, 0, 0).OffsetBytes(), 16*mib))
	contents.Data = contents.Data[:len(contents.Data)-1]
	r.via.SecretDir = t.TempDir()
	r.must(r.restore(t.Context(), v))
	contents.Check(t, v)
}

func TestAnInterruptedRestoreFetchesOnlyItsLastRegionAgain(t *testing.T) {
	r := newRestoreRig(t, spread)
	r.repo.Proxy.Inject(storetest.Rule{Kind: storetest.Get, Key: "/00004/", Fault: storetest.Fail()})
	v := r.attach()
	r.expectFailure(v, "restore backup "+r.from.ID)
	r.must(v.Flush(t.Context()))

	r.repo.Proxy.Inject()
	r.repo.Proxy.TakeCounts()
	spread.Check(t, r.finish())
	if fetched := r.repo.Proxy.TakeCounts().DownloadedBytes; fetched < 3*mib || fetched > 6*mib+mib/4 {
		t.Errorf("%d bytes were fetched, and the last two regions have 6 MiB", fetched)
	}
}

func TestARestoreThatIsKilledAgainAndAgainEndsRight(t *testing.T) {
	contents := spread
	contents.Lost = []format.Run{inRegion(3, 6, 7)}
	r := newRestoreRig(t, contents)
	for _, requests := range []int{12, 3, 16, 9, 14, 11} {
		ctx, kill := context.WithCancel(t.Context())
		r.repo.Proxy.Inject(storetest.Rule{Kind: storetest.Get, Key: "data/", After: requests, Fault: func(w http.ResponseWriter, request *http.Request, server http.Handler) {
			server.ServeHTTP(w, request)
			kill()
		}})
		if err := r.restore(ctx, r.attach()); err != nil && !errors.Is(err, context.Canceled) {
			t.Fatal(err)
		}
		kill()
	}
	r.repo.Proxy.Inject()
	contents.Check(t, r.finish())
}

func TestALostBlockIsNoProofOfProgress(t *testing.T) {
	r := newRestoreRig(t, spread)
	r.repo.Proxy.Inject(storetest.Rule{Kind: storetest.Get, Key: "/00001/", Fault: storetest.Fail()})
	v := r.attach()
	r.expectFailure(v, "restore backup")
	r.must(v.MarkLost(t.Context(), []format.Run{inRegion(0, 5, 6), inRegion(4, 0, 4096)}))
	r.repo.Proxy.Inject()
	spread.Check(t, r.finish())
}

func TestADamagedOrMissingChunkStopsARestoreUntilItIsBack(t *testing.T) {
	r := newRestoreRig(t, spread)
	chunk := r.repo.Chunk("00003")
	r.repo.Damage(chunk)
	r.expectFailure(r.attach(), filepath.Base(chunk)+": damaged")
	r.repo.Damage(chunk)
	aside := filepath.Join(filepath.Dir(chunk), "aside")
	r.must(os.Rename(chunk, aside))
	r.expectFailure(r.attach(), "a part of it is missing")
	r.must(os.Rename(aside, chunk))
	spread.Check(t, r.finish())
}

func TestAWrongBackupIsRefusedBeforeAnythingIsWritten(t *testing.T) {
	r := newRestoreRig(t, spread)
	v := r.attach()
	r.from.Namespace = "other"
	r.expectFailure(v, `was not made from namespace "other"`)
	r.from.Namespace, r.size = "team", r.size-format.BlockBytes
	r.expectFailure(v, "the volume has only")
	_, err := r.repo.Delete(t.Context(), r.backup.ID)
	r.must(err)
	r.expectFailure(v, "no such backup")
	r.via.SecretDir = t.TempDir()
	r.expectFailure(v, "Secret is not complete")
	if v.Status().Written {
		t.Error("the volume was written")
	}
}
