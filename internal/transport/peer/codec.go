package peer

import (
	"encoding/binary"
	"errors"
	"io"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/buffers"
)

// dataField is the number of the bulk field in the three messages that have one.
const dataField = 15

// Codec speaks ordinary protobuf, but spares the bulk field gRPC's own three copies and two allocations.
type Codec struct{}

func (Codec) Name() string { return "proto" }

// Message gives its type to what gRPC passes untyped.
func Message(v any) (proto.Message, error) {
	m, ok := v.(proto.Message)
	if !ok {
		return nil, status.Errorf(codes.Internal, "%T is not a protobuf message", v)
	}
	return m, nil
}

// Bulk returns a message's bulk field, or nil, and whether sending gives it up. That field's memory follows
// these rules:
//
//   - One that is received comes from [buffers.Get], and its reader may Put it back.
//   - That of a response is given up by sending it.
//   - That of a request is lent, and must not change until the agent has answered.
func Bulk(m proto.Message) (data *[]byte, givenUp bool) {
	switch m := m.(type) {
	case *agentpb.WriteRequest:
		return &m.Data, false
	case *agentpb.ReadResponse:
		return &m.Data, true
	case *agentpb.ProjectResponse:
		return &m.Data, true
	default:
		return nil, false
	}
}

func (Codec) Marshal(v any) (mem.BufferSlice, error) {
	m, err := Message(v)
	if err != nil {
		return nil, err
	}
	field, givenUp := Bulk(m)
	if field == nil {
		b, err := proto.Marshal(m)
		return mem.BufferSlice{mem.SliceBuffer(b)}, err
	}
	data := *field
	*field = nil
	head, err := proto.Marshal(m)
	if !givenUp {
		*field = data
	}
	if err != nil || len(data) == 0 {
		return mem.BufferSlice{mem.SliceBuffer(head)}, err
	}
	head = protowire.AppendVarint(protowire.AppendTag(head, dataField, protowire.BytesType), uint64(len(data)))
	if givenUp {
		return mem.BufferSlice{mem.SliceBuffer(head), mem.NewBuffer(&data, pool{})}, nil
	}
	return mem.BufferSlice{mem.SliceBuffer(head), mem.SliceBuffer(data)}, nil
}

func (Codec) Unmarshal(wire mem.BufferSlice, v any) error {
	m, err := Message(v)
	if err != nil {
		return err
	}
	field, _ := Bulk(m)
	if field == nil {
		return proto.Unmarshal(wire.Materialize(), m)
	}
	r := wire.Reader()
	defer r.Close()
	headBytes, dataBytes := findData(r)
	if dataBytes == 0 {
		return proto.Unmarshal(wire.Materialize(), m)
	}
	head, data := make([]byte, headBytes), buffers.Get(dataBytes)
	wire.CopyTo(head)
	_, err = io.ReadFull(r, data)
	err = errors.Join(err, proto.Unmarshal(head, m))
	*field = data
	return err
}

// findData reads up to the content of the bulk field, and returns the length of the fields before it and
// its own. It returns zeros unless that field comes last, after only varints and strings.
func findData(r *mem.Reader) (headBytes, dataBytes int) {
	for total := r.Remaining(); ; {
		headBytes = total - r.Remaining()
		tag, err := binary.ReadUvarint(r)
		if err != nil {
			return 0, 0
		}
		value, err := binary.ReadUvarint(r)
		switch number, kind := protowire.DecodeTag(tag); {
		case err != nil:
			return 0, 0
		case kind == protowire.VarintType:
		case kind != protowire.BytesType || value > uint64(r.Remaining()):
			return 0, 0
		case number == dataField && value == uint64(r.Remaining()):
			return headBytes, int(value)
		default:
			_, _ = r.Discard(int(value)) // There is that much.
		}
	}
}

// pool lets gRPC use [buffers], which unlike its own pool does not zero what it hands out.
type pool struct{}

func (pool) Get(length int) *[]byte {
	b := buffers.Get(length)
	return &b
}

func (pool) Put(b *[]byte) { buffers.Put(*b) }
