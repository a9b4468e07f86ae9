package agent

import (
	"bytes"
	"context"
	"net"
	"slices"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

func blockOf(span format.Span, block uint32) *agentpb.ReadRange {
	return &agentpb.ReadRange{
		SegmentEpoch: 1, SegmentNumber: 1, RecordOffset: span.Offset, HeaderBytes: span.HeaderBytes, ShardBytes: span.ShardBytes,
		FirstBlock: block, Blocks: 1,
	}
}

func readRequest(ranges ...*agentpb.ReadRange) *agentpb.ReadRequest {
	return &agentpb.ReadRequest{VolumeId: testVolume.ID[:], Epoch: 1, Ranges: ranges}
}

func TestRangesThatFailLeaveNoHoleInTheAnswer(t *testing.T) {
	server, _, span := written(t, t.TempDir())
	defer func() { must(t, server.Close()) }()
	elsewhere, beyond, misplaced := blockOf(span, 0), blockOf(span, 0), blockOf(span, 0)
	elsewhere.SegmentNumber, beyond.RecordOffset, misplaced.HeaderBytes = 2, span.End(), span.HeaderBytes-1
	m, err := server.service.read(t.Context(), readRequest(elsewhere, blockOf(span, 0), beyond, misplaced, blockOf(span, 1)))
	must(t, err)
	read, missing, damaged := agentpb.Outcome_OUTCOME_READ, agentpb.Outcome_OUTCOME_MISSING, agentpb.Outcome_OUTCOME_DAMAGED
	if !slices.Equal(m.GetOutcomes(), []agentpb.Outcome{missing, read, missing, damaged, read}) {
		t.Errorf("the outcomes are %v", m.GetOutcomes())
	}
	want, _ := appendRequest(span.Offset)
	if !bytes.Equal(m.GetData(), want.GetData()) || !bytes.Equal(m.GetChecksums(), want.GetRecord().GetChecksums()) {
		t.Error("the answer is not the two blocks that were read")
	}
}

func TestReadsOutliveTheirStreamAndHearOfAFence(t *testing.T) {
	server, shard, span := written(t, t.TempDir())
	defer func() { must(t, server.Close()) }()
	serve := func(address string) (string, func()) {
		listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", address)
		must(t, err)
		ctx, cancel := context.WithCancel(t.Context())
		served := make(chan error)
		go func() { served <- server.Serve(ctx, listener) }()
		return listener.Addr().String(), func() {
			cancel()
			must(t, <-served)
		}
	}
	address, stop := serve("127.0.0.1:0")
	conn, err := peer.GRPC(grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithDefaultCallOptions(grpc.WaitForReady(true)))(address)
	must(t, err)
	defer func() { must(t, conn.Close()) }()
	reader := peer.NewReader(t.Context(), agentpb.NewAgentClient(conn), time.Minute)
	read := func() error {
		m, err := readAndWait(reader, readRequest(blockOf(span, 0)))
		if err == nil && len(m.GetData()) != format.BlockBytes {
			t.Errorf("a block has %d bytes", len(m.GetData()))
		}
		return err
	}
	must(t, read())
	must(t, read())
	stop()
	_, stop = serve(address)
	defer stop()
	must(t, read())
	must(t, shard.Fence(t.Context(), format.Grant{Epoch: 2, Token: 1}, format.Lineage{}, format.Newest))
	if err := read(); !peer.IsFenced(err) {
		t.Errorf("a fenced engine's read gave %v", err)
	}
}

func readAndWait(r *peer.Reader, request *agentpb.ReadRequest) (response *agentpb.ReadResponse, err error) {
	done := make(chan struct{})
	r.StartRead(request, func(m *agentpb.ReadResponse, e error) {
		response, err = m, e
		close(done)
	})
	<-done
	return response, err
}
