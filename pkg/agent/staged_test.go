package agent

import (
	"os"
	"path/filepath"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/codedvolume/codedvolume/internal/agent/shardstore"
	"github.com/codedvolume/codedvolume/internal/agent/vfs"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
)

// stagedIn leaves in a directory a staged copy of shard 0 with one record, and returns that record's file and place.
func stagedIn(t *testing.T, dir string) (file string, span format.Span) {
	t.Helper()
	server, err := Open(dir, quiet)
	must(t, err)
	defer func() { must(t, server.Close()) }()
	staged, err := server.service.store.Stage(t.Context(), testVolume, 0)
	must(t, err)
	request, span := appendRequest(format.FirstRecordOffset)
	header, err := format.DecodeHeader(&testVolume, testSegment, span.Offset, request.GetRecord().GetHeader())
	must(t, err)
	must(t, staged.Append(t.Context(), testSegment, []format.Record{{Header: header, Checksums: request.GetRecord().GetChecksums(), Data: request.GetData()}}))
	must(t, staged.Sync(t.Context(), testSegment))
	return filepath.Join(dir, "staged-"+testVolume.ID.String()+"-0", testSegment.String()+".seg"), span
}

func TestAStagedCopyIsReportedAndIsNoShard(t *testing.T) {
	dir, ctx, id := t.TempDir(), t.Context(), testVolume.ID[:]
	file, span := stagedIn(t, dir)
	reader, err := shardstore.OpenReadOnly(vfs.Dir(dir), quiet.Logger)
	must(t, err)
	if len(reader.Shards()) > 0 || reader.Stateless(testVolume) != nil {
		t.Error("an export would read the copy")
	}

	server, err := Open(dir, quiet)
	must(t, err)
	defer func() { must(t, server.Close()) }()
	s := server.service
	m, err := s.Status(ctx, &agentpb.StatusRequest{})
	must(t, err)
	if len(m.GetShards())+len(m.GetTroubles()) > 0 || len(m.GetStaged()) != 1 || m.GetStaged()[0].GetStoredBytes() != int64(span.End()) {
		t.Errorf("the status is %v", m)
	}
	_, inspectErr := s.Inspect(ctx, &agentpb.InspectRequest{VolumeId: id})
	_, fenceErr := s.Fence(ctx, &agentpb.FenceRequest{VolumeId: id, Grant: &agentpb.Grant{Epoch: 1, Token: 1}})
	_, headersErr := s.Headers(ctx, &agentpb.HeadersRequest{VolumeId: id})
	for _, err := range []error{inspectErr, fenceErr, headersErr} {
		if status.Code(err) != codes.NotFound {
			t.Errorf("a call for the shard gives %v", err)
		}
	}
	_, err = s.Delete(ctx, &agentpb.DeleteRequest{VolumeId: id})
	must(t, err)
	if _, err := os.Stat(filepath.Dir(file)); !os.IsNotExist(err) {
		t.Errorf("the copy has outlived its volume: %v", err)
	}
}

func TestOnlyASoundCopyOfTheSameShardIsAdopted(t *testing.T) {
	for name, tt := range map[string]struct {
		shard        int
		cut, adopted bool
	}{"the same": {adopted: true}, "another": {shard: 1}, "one that is cut short": {cut: true}} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			file, span := stagedIn(t, dir)
			if tt.cut {
				must(t, os.Truncate(file, int64(span.End())-1))
			}
			server, err := Open(dir, quiet)
			must(t, err)
			defer func() { must(t, server.Close()) }()
			members, store := make([]format.Member, testVolume.Shards()), server.service.store
			state := format.State{Volume: testVolume, Shard: tt.shard, Claims: members, Root: format.Root{Format: format.V1, SizeBytes: 1 << 20, Members: members}}
			shard, err := store.Add(t.Context(), state, true)
			must(t, err)
			if length := shard.Length(testSegment); (length > format.FirstRecordOffset) != tt.adopted || store.Staged(testVolume.ID) != nil {
				t.Errorf("the shard holds %d bytes, and the staged copy is %v", length, store.Staged(testVolume.ID))
			}
		})
	}
}

func TestStagingLeavesAShardAlone(t *testing.T) {
	server, shard, span := written(t, t.TempDir())
	defer func() { must(t, server.Close()) }()
	s, ctx, id := server.service, t.Context(), testVolume.ID[:]
	_, err := s.Stage(ctx, &agentpb.StageRequest{VolumeId: id, Volume: format.EncodeVolume(testVolume), Source: "never dialled"})
	if status.Code(err) != codes.FailedPrecondition {
		t.Errorf("staging beside a shard gives %v", err)
	}
	_, err = s.Unstage(ctx, &agentpb.UnstageRequest{VolumeId: id})
	must(t, err)
	reader, err := shard.Open(testSegment)
	must(t, err)
	defer reader.Close()
	_, err = reader.Verify(span.Offset)
	must(t, err)
}

func TestAnUncontestedClaimOverrulesNoRivalAndMayTakeTheShardItself(t *testing.T) {
	server, _, _ := written(t, t.TempDir())
	defer func() { must(t, server.Close()) }()
	for i, tt := range []struct {
		shard                uint32
		disk                 byte
		generation           uint64
		uncontested, granted bool
	}{
		{1, 1, 1, false, true}, {1, 2, 1, true, false}, {1, 1, 1, true, true}, {1, 2, 1, false, true}, {1, 1, 2, true, true},
		{0, 1, 1, false, false}, {0, 1, 2, true, false}, {0, 1, 1, true, true}, {0, 2, 1, true, false},
	} {
		disk := DiskID{tt.disk}
		_, err := server.service.Claim(t.Context(), &agentpb.ClaimRequest{
			VolumeId: testVolume.ID[:], ClaimedShard: tt.shard, DiskId: disk[:], Generation: tt.generation, Uncontested: tt.uncontested,
			KnownFormat: uint32(format.Newest),
		})
		if (err == nil) != tt.granted {
			t.Errorf("claim %d, %+v: %v", i, tt, err)
		}
	}
}
