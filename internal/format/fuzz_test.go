package format

import (
	"encoding/binary"
	"maps"
	"reflect"
	"runtime"
	"slices"
	"testing"
)

// bounded fails if a parser allocates out of proportion to its input. The fixed part covers building a code.
func bounded(t *testing.T, input []byte, parse func()) {
	t.Helper()
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	parse()
	runtime.ReadMemStats(&after)
	if got, limit := after.TotalAlloc-before.TotalAlloc, uint64(8<<20+256*len(input)); got > limit {
		t.Fatalf("%d bytes of input allocated %d", len(input), got)
	}
}

// FuzzEnvelopes seals each input, so that it gets past the checksum.
func FuzzEnvelopes(f *testing.F) {
	names := slices.Sorted(maps.Keys(envelopes))
	for i, name := range names {
		encoded := envelopes[name].encoded
		f.Add(uint8(i), encoded[envelopeHeadBytes:len(encoded)-4])
	}
	f.Fuzz(func(t *testing.T, which uint8, body []byte) {
		c := envelopes[names[int(which)%len(names)]]
		e := begin(kind(c.encoded[:4]), Version(c.encoded[4]))
		e.raw(body)
		var value any
		var err error
		bounded(t, body, func() {
			_, _ = c.decode(body)
			value, err = c.decode(e.seal())
		})
		if state, ok := value.(State); ok && err == nil {
			if again, err := DecodeState(EncodeState(&state)); err != nil || !reflect.DeepEqual(again, state) {
				t.Fatalf("%+v came back as %+v, %v", state, again, err)
			}
		}
	})
}

func FuzzHeaders(f *testing.F) {
	f.Add(uint32(8192), sampleRecord(0).Raw)
	f.Fuzz(func(t *testing.T, offset uint32, raw []byte) {
		if span, err := PeekSpan(offset, raw); err == nil && int(span.HeaderBytes) <= len(raw) {
			raw = slices.Clone(raw)
			binary.LittleEndian.PutUint32(raw, checksum(raw[ChecksumBytes:span.HeaderBytes])^uint32(RecordSeed(sampleVolume.ID, sampleSegment, offset)))
		}
		bounded(t, raw, func() {
			for _, h := range DecodeHeaders(&sampleVolume, sampleSegment, offset, MaxSegmentBytes, raw) {
				if h.End() <= h.Offset || h.End() > MaxSegmentBytes || h.ShardBytes > MaxShardBytes || len(h.Manifest(3)) == 0 {
					t.Fatalf("accepted %+v", h.Span)
				}
				_ = Record{h, raw, raw}.Verify(2)
			}
		})
	})
}

func FuzzMark(f *testing.F) {
	f.Add(EncodeMark(Mark{8192, 4096})[:8])
	f.Fuzz(func(t *testing.T, b []byte) {
		m, err := DecodeMark(binary.LittleEndian.AppendUint32(slices.Clone(b), checksum(b)))
		if err == nil && (m.Synced < FirstRecordOffset || m.Synced > MaxSegmentBytes || m.Acked > m.Synced) {
			t.Fatalf("accepted %+v", m)
		}
	})
}

func FuzzManifest(f *testing.F) {
	f.Add(EncodeManifest(sampleManifest))
	f.Add(EncodeManifest(encryptedManifest))
	f.Add(EncodeManifest(Manifest{CheckpointBytes: 9}))
	f.Add(EncodeManifest(Manifest{CheckpointBytes: 9, Pages: &PageOutlines{Before: 7, Pages: []PageOutline{{Unmapped: [pageWords]uint64{5}}}}}))
	f.Add(EncodeManifest(Manifest{Ops: sampleManifest.Ops, Covered: EntryID{2, 8}}))
	f.Fuzz(func(t *testing.T, b []byte) {
		var m Manifest
		var err error
		if bounded(t, b, func() { m, err = DecodeManifest(b, 1<<20) }); err != nil {
			return
		}
		if again, err := DecodeManifest(EncodeManifest(m), 1<<20); err != nil || !reflect.DeepEqual(again, m) || m.Blocks() > 256 {
			t.Fatalf("%+v came back as %+v, %v", m, again, err)
		}
	})
}

func FuzzCheckpoint(f *testing.F) {
	f.Add(sampleCheckpoint())
	f.Add(AppendCheckpointEntry(nil, encryptedShapes))
	f.Fuzz(func(t *testing.T, b []byte) {
		var entries []CheckpointEntry
		var err error
		if bounded(t, b, func() { entries, err = decodeAllEntries(b) }); err != nil {
			return
		}
		var part []byte
		for _, entry := range entries {
			part = AppendCheckpointEntry(part, entry)
		}
		if again, err := decodeAllEntries(part); err != nil || !reflect.DeepEqual(again, entries) {
			t.Fatalf("%+v came back as %+v, %v", entries, again, err)
		}
	})
}
