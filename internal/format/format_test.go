package format

import (
	"bytes"
	"encoding/binary"
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

var (
	sampleVolume = Volume{
		ID: VolumeID{1}, Name: "shop/data", MinWriteShards: 2,
		Code: msrcode.Params{K: 2, R: 1, Construction: msrcode.ReedSolomon, ParityRepair: msrcode.Optimal},
	}
	sampleSegment = SegmentID{3, 9}
	sampleRoot    = Root{
		Format:  Newest,
		Version: RootVersion{3, 7}, SizeBytes: 1 << 30, Members: []Member{{DiskID{1}, 0}, {DiskID{2}, 4}, {}}, WriteSet: 3,
		Open: sampleSegment, NextSegment: 10, Written: true, ReplayFrom: 5, Checkpoint: []Position{{5, 4096}}, Journal: Journal{EntryID{2, 7}, EntryID{2, 300}},
		Loss:      Loss{9, []Run{{3, 5}, {700, 701}}, []uint32{0, 1, 1<<32 - 1}},
		Sealed:    []Segment{{SegmentID{1, 2}, 9000, false, 3}, {SegmentID{2, 5}, 4096, true, 2}},
		Snapshots: []Snapshot{{SnapshotID{7}, 1 << 29, 1234, nil, 0}, {SnapshotID{8}, 1 << 30, 5678, []Position{{5, 4096}}, 5}},
	}
	sampleState = State{
		Volume: sampleVolume, Shard: 1, Self: sampleRoot.Members[1], Claims: sampleRoot.Members,
		Reserved: Grant{4, 44}, Granted: Grant{3, 33}, Frozen: RootVersion{3, 6}, Witness: true, AckBound: 5000, JournalLost: true, ScrubbedUnix: 99, Root: sampleRoot,
	}
	sampleManifest = Manifest{Ops: []Op{{900, 1, false}, {0, 4096, true}, {maxVolumeBlocks - 2, 2, false}}}
	samplePayload  = bytes.Repeat([]byte{9}, BlockBytes)
	sampleEntry    = EncodeEntry(sampleVolume.ID, Cipher{}, EntryID{2, 8}, EntryID{2, 7}, sampleManifest.Ops[:2], [][]byte{samplePayload})
	sampleEntries  = []CheckpointEntry{
		{Segment: 2, Records: []RecordShape{{40, 2048, 1, IV{}}}},
		{Mappings: []Mapping{{4, 2, 9, 0}, {900, 1, 2, MaxSegmentBlocks - 1}}},
		{Chunk: &Chunk{PageBlocks, PageAddress{3, 8192, 600, 530}, 7, []Run{{4100, 4102}}}, Mappings: []Mapping{{4097, 2, 9, 0}}},
		{Tally: Tally{2, 40, 1130}},
	}
)

func sampleRecord(shard int) Record {
	seed := RecordSeed(sampleVolume.ID, sampleSegment, 8192)
	data := bytes.Repeat([]byte{5}, BlockBytes+100)
	sums := [][]byte{seed.Checksums(0, data), seed.Checksums(1, data), seed.Checksums(2, data)}
	return Record{EncodeHeader(seed, 8192, uint32(len(data)), 4096, sums, EncodeManifest(sampleManifest)), sums[shard], data}
}

func sampleCheckpoint() (part []byte) {
	for _, entry := range sampleEntries {
		part = AppendCheckpointEntry(part, entry)
	}
	return part
}

func decodeAllEntries(part []byte) (entries []CheckpointEntry, err error) {
	err = DecodeCheckpointEntries(part, func(e CheckpointEntry) error {
		entries = append(entries, CheckpointEntry{e.Segment, append([]RecordShape(nil), e.Records...), append([]Mapping(nil), e.Mappings...), e.Chunk, e.Tally})
		return nil
	})
	return entries, err
}

// envelopes has one of each kind, with its value and its parser.
var envelopes = map[string]struct {
	encoded []byte
	want    any
	decode  func([]byte) (any, error)
}{
	"disk":            {EncodeDisk(DiskID{9}), DiskID{9}, func(b []byte) (any, error) { return DecodeDisk(b) }},
	"volume":          {EncodeVolume(sampleVolume), sampleVolume, func(b []byte) (any, error) { return DecodeVolume(b) }},
	"root":            {EncodeRoot(&sampleRoot), sampleRoot, func(b []byte) (any, error) { return DecodeRoot(b, 3) }},
	"state":           {EncodeState(&sampleState), sampleState, func(b []byte) (any, error) { return DecodeState(b) }},
	"encrypted state": {EncodeState(&encryptedState), encryptedState, func(b []byte) (any, error) { return DecodeState(b) }},
	"journal": {
		bytes.TrimRight(EncodeJournalLabel(JournalLabel{sampleVolume.ID, 300, EntryID{2, 7}}), "\x00"),
		JournalLabel{sampleVolume.ID, 300, EntryID{2, 7}}, func(b []byte) (any, error) { return DecodeJournalLabel(b) },
	},
	"entry": {
		sampleEntry, Entry{EntryID{2, 8}, EntryID{2, 7}, sampleManifest.Ops[:2], samplePayload, IV{}, sampleEntry},
		func(b []byte) (any, error) { return DecodeEntry(sampleVolume.ID, b) },
	},
	"label": {
		bytes.TrimRight(EncodeSegmentStart(SegmentLabel{sampleVolume, 2, sampleSegment}, Mark{})[:MarkOffset], "\x00"),
		SegmentLabel{sampleVolume, 2, sampleSegment}, func(b []byte) (any, error) { return DecodeSegmentLabel(b) },
	},
}

func eachFlip(b []byte, try func(bit int, flipped []byte)) {
	for bit := range 8 * len(b) {
		flipped := slices.Clone(b)
		flipped[bit/8] ^= 1 << (bit % 8)
		try(bit, flipped)
	}
}

func TestEnvelopes(t *testing.T) {
	for name, c := range envelopes {
		t.Run(name, func(t *testing.T) {
			if got, err := c.decode(c.encoded); err != nil || !reflect.DeepEqual(got, c.want) {
				t.Errorf("decoded %+v, %v, want %+v", got, err, c.want)
			}
			eachFlip(c.encoded, func(bit int, flipped []byte) {
				if _, err := c.decode(flipped); !errors.Is(err, ErrDamaged) {
					t.Fatalf("flipping bit %d gave %v", bit, err)
				}
			})
			for length := range c.encoded {
				if _, err := c.decode(c.encoded[:length]); !errors.Is(err, ErrDamaged) {
					t.Fatalf("the first %d bytes gave %v", length, err)
				}
			}
			newer := encoder{buf: slices.Clone(c.encoded[:len(c.encoded)-4])}
			binary.LittleEndian.PutUint32(newer.buf[4:], 7)
			if _, err := c.decode(newer.seal()); !errors.Is(err, ErrUnknownFormat) || errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), "version 7") {
				t.Errorf("version 7 gave %v", err)
			}
		})
	}
}

func TestARecordFailsAnywhereButInItsPlace(t *testing.T) {
	r := sampleRecord(1)
	if h, err := DecodeHeader(&sampleVolume, sampleSegment, 8192, r.Raw); err != nil || !reflect.DeepEqual(h, r.Header) || r.Verify(1) != nil {
		t.Fatalf("decoded %+v, %v", h, err)
	}
	other := sampleVolume
	other.ID[15] = 1
	for name, decode := range map[string]func() (Header, error){
		"volume": func() (Header, error) { return DecodeHeader(&other, sampleSegment, 8192, r.Raw) },
		"epoch":  func() (Header, error) { return DecodeHeader(&sampleVolume, SegmentID{4, 9}, 8192, r.Raw) },
		"number": func() (Header, error) { return DecodeHeader(&sampleVolume, SegmentID{3, 8}, 8192, r.Raw) },
		"offset": func() (Header, error) { return DecodeHeader(&sampleVolume, sampleSegment, 8193, r.Raw) },
	} {
		if _, err := decode(); !errors.Is(err, ErrDamaged) {
			t.Errorf("another %s gave %v", name, err)
		}
	}
	if r.Verify(0) == nil || r.Seed.Verify(0, 0, r.Checksums, r.Data) == nil {
		t.Error("it passes as another shard")
	}
	if r.Seed.Verify(1, 1, r.Checksums[:ChecksumBytes], r.Data[:BlockBytes]) == nil {
		t.Error("a block passes as another")
	}
	eachFlip(r.Raw, func(bit int, flipped []byte) {
		if _, err := DecodeHeader(&sampleVolume, sampleSegment, 8192, flipped); err == nil {
			t.Fatalf("bit %d of the header is not checked", bit)
		}
	})
	r.Data[len(r.Data)-1] ^= 1
	if _, err := r.Rebuilt(1, r.Data); err == nil || r.Verify(1) == nil {
		t.Error("wrong bytes pass")
	}
}

func TestManifestsAndCheckpointsRoundTrip(t *testing.T) {
	for _, m := range []Manifest{sampleManifest, {CheckpointBytes: 77}, {CheckpointBytes: 77, Outline: &Outline{[]Run{{0, 4}, {9, maxVolumeBlocks}}, []Run{{5, 6}}, 3}}} {
		if got, err := DecodeManifest(EncodeManifest(m), 3*BlockBytes); err != nil || !reflect.DeepEqual(got, m) {
			t.Errorf("decoded %+v, %v, want %+v", got, err, m)
		}
		if _, err := DecodeManifest(EncodeManifest(m), 76); err == nil {
			t.Errorf("%+v fits in 76 bytes", m)
		}
	}
	if got, err := decodeAllEntries(sampleCheckpoint()); err != nil || !reflect.DeepEqual(got, sampleEntries) {
		t.Errorf("decoded %+v, %v", got, err)
	}
}

func TestTheLongestManifestFitsItsLimit(t *testing.T) {
	var m Manifest
	for i := range MaxOps {
		m.Ops = append(m.Ops, Op{uint64(i%2) * (maxVolumeBlocks - MaxSegmentBlocks), MaxSegmentBlocks, true})
	}
	if got := len(EncodeManifest(m)); got > MaxManifestBytes {
		t.Errorf("it has %d bytes", got)
	}
}

func TestMinWriteShards(t *testing.T) {
	for _, c := range []struct{ k, r, asked, want int }{
		{4, 2, 0, 5}, {2, 1, 0, 2}, {1, 1, 0, 2}, {6, 1, 0, 6}, {2, 2, 0, 3}, {2, 3, 0, 4},
		{4, 2, 4, 4}, {4, 2, 6, 6}, {4, 2, 3, 0}, {4, 2, 7, 0}, {2, 3, 3, 0},
	} {
		v, _, err := Resolve(Volume{ID: VolumeID{1}, Code: msrcode.Params{K: c.k, R: c.r, Construction: msrcode.ReedSolomon}, MinWriteShards: c.asked})
		if (err != nil) != (c.want == 0) || err == nil && v.MinWriteShards != c.want {
			t.Errorf("%+v gave %d, %v", c, v.MinWriteShards, err)
		}
	}
}

func TestClaimsOfOneGenerationAgreeInAnyOrder(t *testing.T) {
	low, high := Member{DiskID{1}, 5}, Member{DiskID{2}, 5}
	for _, order := range [][]Member{{low, high}, {high, low}} {
		if MergeMembers(order[:1], order[1:]); order[0] != high {
			t.Errorf("%v won", order[0])
		}
	}
	if created, other := (Member{DiskID{1}, 0}), (Member{DiskID{2}, 0}); !created.Excludes(other) || !other.Excludes(created) {
		t.Error("a disk that never claimed its shard can displace another")
	}
}

func TestImpossibleHeldEntriesAreRefused(t *testing.T) {
	const most = ^uint64(0)
	for _, c := range []struct {
		runs []EntryRun
		ok   bool
	}{
		{[]EntryRun{{2, 8, 9}, {2, 11, 11}, {3, 1, 5}}, true},
		{[]EntryRun{{2, 7, 9}}, false},
		{[]EntryRun{{2, 9, 8}}, false},
		{[]EntryRun{{3, 1, 5}, {2, 8, 9}}, false},
		{[]EntryRun{{2, 8, 1 << 40}}, false},
		{[]EntryRun{{2, most, most}, {3, 1, 1}}, false},
	} {
		if err := (HeldEntries{EntryID{2, 7}, c.runs}).Check(); (err == nil) != c.ok {
			t.Errorf("%v: %v", c.runs, err)
		}
	}
}
