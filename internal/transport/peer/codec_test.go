package peer

import (
	"bytes"
	"testing"

	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"

	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
)

func samples() []proto.Message {
	data := func() []byte { return bytes.Repeat([]byte{3}, 8192) }
	return []proto.Message{
		&agentpb.WriteRequest{VolumeId: []byte("id"), Ticket: 1 << 40, Record: &agentpb.Record{Header: []byte("h")}, Data: data()},
		&agentpb.WriteRequest{Grant: &agentpb.Grant{Token: 9}},
		&agentpb.ReadResponse{Outcomes: []agentpb.Outcome{1, 2}, Checksums: []byte("sums"), Data: data()},
		&agentpb.ProjectResponse{Data: []byte{1}},
		&agentpb.ProjectResponse{},
		&agentpb.HeadersResponse{Headers: data(), Length: 5},
	}
}

func TestTheCodecWritesOrdinaryProtobuf(t *testing.T) {
	for i, m := range samples() {
		wire, err := Codec{}.Marshal(m)
		got := m.ProtoReflect().New().Interface()
		if err != nil || proto.Unmarshal(wire.Materialize(), got) != nil || !proto.Equal(got, samples()[i]) {
			t.Errorf("message %d did not come back: %v", i, err)
		}
	}
}

func FuzzTheCodecReadsWhatProtobufDoes(f *testing.F) {
	for i, m := range samples() {
		wire, err := proto.Marshal(m)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(uint8(i), uint16(3), wire)
		f.Add(uint8(i), uint16(5000), append(wire, wire...))
		f.Add(uint8(i), uint16(0), wire[:len(wire)/2])
	}
	kinds := samples()
	f.Fuzz(func(t *testing.T, which uint8, cut uint16, wire []byte) {
		kind := kinds[int(which)%len(kinds)].ProtoReflect()
		got, want, at := kind.New().Interface(), kind.New().Interface(), min(int(cut), len(wire))
		err := Codec{}.Unmarshal(mem.BufferSlice{mem.SliceBuffer(wire[:at]), mem.SliceBuffer(wire[at:])}, got)
		if wantErr := proto.Unmarshal(wire, want); (err == nil) != (wantErr == nil) || err == nil && !proto.Equal(got, want) {
			t.Fatalf("got %v, %v, want %v, %v", got, err, want, wantErr)
		}
	})
}
