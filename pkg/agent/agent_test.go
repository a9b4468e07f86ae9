package agent

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/codedvolume/codedvolume/internal/agent/shardstore"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

var (
	quiet       = Config{Logger: slog.New(slog.DiscardHandler)}
	testVolume  = Volume{ID: VolumeID{1}, Name: "data", Code: msrcode.Params{K: 2, R: 2}}
	testGrant   = format.Grant{Epoch: 1, Token: 7}
	testSegment = format.SegmentID{Epoch: 1, Number: 1}
)

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func createRequest(shard uint32, size int64) *agentpb.CreateRequest {
	return &agentpb.CreateRequest{VolumeId: testVolume.ID[:], Volume: format.EncodeVolume(testVolume), Shard: shard, SizeBytes: size}
}

func appendRequest(offset uint32) (*agentpb.WriteRequest, format.Span) {
	data := bytes.Repeat([]byte{9}, 2*format.BlockBytes)
	seed := format.RecordSeed(testVolume.ID, testSegment, offset)
	sums := seed.Checksums(0, data)
	header := format.EncodeHeader(seed, offset, uint32(len(data)), offset, [][]byte{sums, sums, sums, sums}, []byte{1})
	request := peer.AppendRequest(testSegment, format.Record{Header: header, Checksums: sums, Data: data})
	request.SyncThrough = header.End()
	return request, header.Span
}

// written opens an agent whose shard 0 has one record.
func written(tb testing.TB, dir string) (*Server, *shardstore.Shard, format.Span) {
	tb.Helper()
	ctx := tb.Context()
	server, err := Open(dir, quiet)
	must(tb, err)
	_, err = server.service.Create(ctx, createRequest(0, 1<<20))
	must(tb, err)
	shard, err := server.service.store.Shard(ctx, testVolume.ID)
	must(tb, err)
	must(tb, shard.Fence(ctx, testGrant, format.Lineage{}, format.Newest))
	request, span := appendRequest(format.FirstRecordOffset)
	request.Root = format.EncodeRoot(&format.Root{
		Format: format.V1, Version: format.RootVersion{Epoch: 1, Sequence: 1}, SizeBytes: 1 << 20, Members: shard.State().Claims, WriteSet: 7, Open: testSegment, NextSegment: 2,
	})
	must(tb, apply(ctx, &inbox{}, shard, testGrant, request))
	return server, shard, span
}

func TestBadRequestsAreRefusedByName(t *testing.T) {
	server, _, span := written(t, t.TempDir())
	defer func() { must(t, server.Close()) }()
	s, ctx, id := server.service, t.Context(), testVolume.ID[:]
	segment := peer.SegmentMessage(testSegment)
	fails := func(_ proto.Message, err error) error { return err }
	for want, c := range map[string]struct {
		err  error
		code codes.Code
	}{
		"16 bytes, not 6":            {fails(s.Delete(ctx, &agentpb.DeleteRequest{VolumeId: []byte("../etc")})), codes.InvalidArgument},
		"shards 0 to 3, not 4":       {fails(s.Create(ctx, createRequest(4, 1<<20))), codes.InvalidArgument},
		"multiple of 4096":           {fails(s.Create(ctx, createRequest(0, 1000))), codes.InvalidArgument},
		"the largest volume has 16T": {fails(s.Create(ctx, createRequest(0, MaxVolumeBytes+4096))), codes.InvalidArgument},
		"holds shard 0":              {fails(s.Create(ctx, createRequest(1, 1<<20))), codes.FailedPrecondition},
		"holds nothing":              {fails(s.Inspect(ctx, &agentpb.InspectRequest{VolumeId: make([]byte, 16)})), codes.NotFound},
		"another engine": {
			fails(s.Fence(ctx, &agentpb.FenceRequest{VolumeId: id, Grant: &agentpb.Grant{Epoch: 1, Token: 8}})), codes.Aborted,
		},
		"this one has 0": {fails(s.read(ctx, &agentpb.ReadRequest{VolumeId: id})), codes.Aborted},
		"no record has": {
			fails(s.read(ctx, &agentpb.ReadRequest{VolumeId: id, Epoch: 1, Ranges: []*agentpb.ReadRange{{Blocks: 1 << 31}}})), codes.InvalidArgument,
		},
		"at most 4194304": {fails(s.Project(ctx, &agentpb.ProjectRequest{VolumeId: id, Segment: segment, To: 1 << 31, Lost: 1})), codes.InvalidArgument},
		"no projection": {
			fails(s.Project(ctx, &agentpb.ProjectRequest{VolumeId: id, Segment: segment, From: span.Offset, To: span.End(), Lost: 9})), codes.InvalidArgument,
		},
		"4 shards, and 0 agents": {
			fails(s.Repair(ctx, &agentpb.RepairRequest{VolumeId: id, Volume: format.EncodeVolume(testVolume)})), codes.InvalidArgument,
		},
	} {
		if status.Code(c.err) != c.code || !strings.Contains(peer.Reason(c.err), want) {
			t.Errorf("got %v, want %s with %q", c.err, c.code, want)
		}
	}
}

func TestAHelperProjectsNothingDamaged(t *testing.T) {
	dir := t.TempDir()
	server, shard, span := written(t, dir)
	defer func() { must(t, server.Close()) }()
	request := &agentpb.ProjectRequest{VolumeId: testVolume.ID[:], Segment: peer.SegmentMessage(testSegment), From: span.Offset, To: span.End(), Lost: 1}
	if m, err := server.service.Project(t.Context(), request); err != nil || len(m.GetData()) != int(span.ShardBytes)/2 {
		t.Fatalf("the projection has %d bytes: %v", len(m.GetData()), err)
	}
	edit(t, filepath.Join(dir, testVolume.ID.String(), testSegment.String()+".seg"), func(b []byte) { b[span.DataOffset()] ^= 1 })
	if _, err := server.service.Project(t.Context(), request); status.Code(err) != codes.DataLoss || len(shard.Summary().Damaged) != 1 {
		t.Errorf("a damaged block gave %v", err)
	}
}

func edit(t *testing.T, name string, change func([]byte)) {
	t.Helper()
	content, err := os.ReadFile(name)
	must(t, err)
	change(content)
	must(t, os.WriteFile(name, content, 0o600))
}

func TestANewerFormatIsRefusedAndLeftAlone(t *testing.T) {
	for _, name := range []string{"disk", filepath.Join(testVolume.ID.String(), "state")} {
		dir := t.TempDir()
		server, _, _ := written(t, dir)
		must(t, server.Close())
		var newer []byte
		edit(t, filepath.Join(dir, name), func(b []byte) {
			b[4], newer = byte(format.Newest+1), b
			binary.LittleEndian.PutUint32(b[len(b)-4:], crc32.Checksum(b[:len(b)-4], crc32.MakeTable(crc32.Castagnoli)))
		})
		server, err := Open(dir, quiet)
		if err == nil {
			_, err = server.service.Create(t.Context(), createRequest(0, 1<<20))
			must(t, server.Close())
		}
		if err == nil || !strings.Contains(err.Error(), fmt.Sprint("unknown format version ", format.Newest+1)) {
			t.Errorf("%s: got %v", name, err)
		}
		if got, err := os.ReadFile(filepath.Join(dir, name)); err != nil || !bytes.Equal(got, newer) {
			t.Errorf("%s was changed: %v", name, err)
		}
	}
}

func TestADirectoryHasOneAgent(t *testing.T) {
	dir := t.TempDir()
	server, _, _ := written(t, dir)
	if _, err := Open(dir, quiet); err == nil || !strings.Contains(err.Error(), "another agent") {
		t.Errorf("a second agent gave %v", err)
	}
	must(t, server.Close())
}

func TestAWipeUnderARunningAgentIsNoticed(t *testing.T) {
	dir := t.TempDir()
	server, shard, span := written(t, dir)
	defer func() { must(t, server.Close()) }()
	before := server.service.store.Disk()
	must(t, os.RemoveAll(dir))
	if request, _ := appendRequest(span.End()); apply(t.Context(), &inbox{}, shard, testGrant, request) == nil {
		t.Error("a write to a removed file was acknowledged")
	}
	m, err := server.service.Status(t.Context(), nil)
	if err != nil || len(m.GetShards()) != 0 || bytes.Equal(m.GetDiskId(), before[:]) {
		t.Errorf("the status is %v, %v", m, err)
	}
}

// call decodes a request, and reports how long its answer is.
func call[R any, P interface {
	*R
	proto.Message
}, A proto.Message](ctx context.Context, b []byte, handle func(context.Context, P) (A, error)) int {
	request := P(new(R))
	if proto.Unmarshal(b, request) != nil {
		return 0
	}
	answer, _ := handle(ctx, request)
	return proto.Size(answer)
}

// FuzzRequests leaves out Repair, which would dial whatever the input names.
func FuzzRequests(f *testing.F) {
	write, span := appendRequest(format.FirstRecordOffset)
	id, segment := testVolume.ID[:], peer.SegmentMessage(testSegment)
	for i, m := range []proto.Message{
		&agentpb.ReadRequest{VolumeId: id, Epoch: 1, Ranges: []*agentpb.ReadRange{
			{SegmentEpoch: 1, SegmentNumber: 1, RecordOffset: span.Offset, HeaderBytes: span.HeaderBytes, ShardBytes: span.ShardBytes, Blocks: 2},
		}},
		&agentpb.HeadersRequest{VolumeId: id, Segment: segment, From: span.Offset, To: span.End()},
		&agentpb.ProjectRequest{VolumeId: id, Segment: segment, From: span.Offset, To: span.End(), Lost: 1},
		&agentpb.ClaimRequest{VolumeId: id, ClaimedShard: 1, DiskId: id, Generation: 1},
		&agentpb.FenceRequest{VolumeId: id, Grant: &agentpb.Grant{Epoch: 2, Token: 1}},
		createRequest(0, 1<<20),
		write,
	} {
		b, err := proto.Marshal(m)
		must(f, err)
		f.Add(uint8(i), b)
	}
	f.Fuzz(func(t *testing.T, method uint8, b []byte) {
		server, shard, span := written(t, t.TempDir())
		defer func() { must(t, server.Close()) }()
		s, ctx := server.service, t.Context()
		size := [...]func() int{
			func() int { return call(ctx, b, s.read) },
			func() int { return call(ctx, b, s.Headers) },
			func() int { return call(ctx, b, s.Project) },
			func() int { return call(ctx, b, s.Claim) },
			func() int { return call(ctx, b, s.Fence) },
			func() int { return call(ctx, b, s.Create) },
			func() int {
				return call(ctx, b, func(ctx context.Context, r *agentpb.WriteRequest) (*agentpb.WriteResponse, error) {
					return nil, apply(ctx, &inbox{}, shard, testGrant, r)
				})
			},
		}[method%7]()
		if size > peer.MaxMessageBytes {
			t.Fatalf("the answer has %d bytes", size)
		}
		reader, err := shard.Open(testSegment)
		must(t, err)
		defer reader.Close()
		_, err = reader.Verify(span.Offset)
		must(t, err)
	})
}

// FuzzSegmentFile opens an agent whose segment file holds the input.
func FuzzSegmentFile(f *testing.F) {
	name := filepath.Join(testVolume.ID.String(), testSegment.String()+".seg")
	dir := f.TempDir()
	server, _, span := written(f, dir)
	must(f, server.Close())
	intact, err := os.ReadFile(filepath.Join(dir, name))
	must(f, err)
	f.Add(intact)
	f.Add(intact[:span.End()-1])
	f.Add(append(make([]byte, span.Offset), intact[span.Offset:]...))
	f.Fuzz(func(t *testing.T, content []byte) {
		copied := t.TempDir()
		must(t, os.CopyFS(copied, os.DirFS(dir)))
		must(t, os.WriteFile(filepath.Join(copied, name), content, 0o600))
		server, err := Open(copied, quiet)
		must(t, err)
		defer func() { must(t, server.Close()) }()
		m, err := server.service.Project(t.Context(), &agentpb.ProjectRequest{
			VolumeId: testVolume.ID[:], Segment: peer.SegmentMessage(testSegment), From: span.Offset, To: span.End(), Whole: true,
		})
		if err == nil && !bytes.Equal(m.GetData(), intact[span.DataOffset():]) {
			t.Fatal("bytes that the engine never wrote were served")
		}
	})
}
