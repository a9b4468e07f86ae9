package format

import (
	"math"
	"slices"
)

const (
	entryRecords          = 1
	entryMappings         = 2
	entryEncryptedRecords = 3
	entryChunk            = 4
	entryTally            = 5

	// MaxEntryMappings bounds the mappings of one entry.
	MaxEntryMappings = 4096
)

// RecordShape is what a read needs to know of a record, beside where it starts.
type RecordShape struct {
	HeaderBytes, ShardBytes, Blocks uint32
	// IV is that of its manifest.
	IV IV
}

// Mapping places a run of a volume's blocks. Index counts the blocks that a segment's records hold.
type Mapping struct {
	Start   uint64
	Count   uint32
	Segment uint64
	Index   uint32
}

// End returns the block after the last.
func (m Mapping) End() uint64 { return m.Start + uint64(m.Count) }

// Clip returns the part of m from one block up to another, which must overlap it.
func (m Mapping) Clip(from, to uint64) Mapping {
	from, to = max(from, m.Start), min(to, m.End())
	return Mapping{from, uint32(to - from), m.Segment, m.Index + uint32(from-m.Start)}
}

// PageAddress is where a page lies: a range of a record's payload. The zero value is no page.
type PageAddress struct {
	Segment             uint64
	Offset, From, Bytes uint32
}

// Chunk is the map of the [PageBlocks] blocks from Start on: a page, if it has one, and on top of that the
// runs that have been Unmapped since, and the Mappings of its entry.
type Chunk struct {
	Start uint64
	Page  PageAddress
	// PageMaps counts the blocks that the page maps.
	PageMaps uint32
	Unmapped []Run
}

// Tally is what the cleaner would otherwise need every page for.
type Tally struct {
	Segment uint64
	// PagedBlocks counts the blocks that pages place in the segment. It is zero if changes are known to replace them all.
	PagedBlocks uint32
	// PageBytes is the length of all the pages that were written there.
	PageBytes uint32
}

// CheckpointEntry is an item of a checkpoint: all Records of a Segment, a Tally, or some Mappings. Those of a Chunk
// replace what earlier entries say of its blocks. Chunks and tallies are stored from V2 on.
type CheckpointEntry struct {
	Segment  uint64
	Records  []RecordShape
	Mappings []Mapping
	Chunk    *Chunk
	Tally    Tally
}

// AppendCheckpointEntry adds an entry to a part of a checkpoint.
func AppendCheckpointEntry(part []byte, entry CheckpointEntry) []byte {
	e := encoder{buf: part}
	if entry.Segment != 0 {
		encrypted := slices.ContainsFunc(entry.Records, func(r RecordShape) bool { return r.IV != IV{} })
		if encrypted {
			e.uint(entryEncryptedRecords)
		} else {
			e.uint(entryRecords)
		}
		e.uint(entry.Segment)
		e.uint(uint64(len(entry.Records)))
		for _, r := range entry.Records {
			e.uint(uint64(r.HeaderBytes))
			e.uint(uint64(r.ShardBytes))
			e.uint(uint64(r.Blocks))
			if encrypted && r.Blocks > 0 {
				e.raw(r.IV[:])
			}
		}
		return e.buf
	}
	switch t, c := entry.Tally, entry.Chunk; {
	case t.Segment != 0:
		e.uint(entryTally)
		e.uint(t.Segment)
		e.uint(uint64(t.PagedBlocks))
		e.uint(uint64(t.PageBytes))
		return e.buf
	case c != nil:
		e.uint(entryChunk)
		e.chunk(c)
	default:
		e.uint(entryMappings)
	}
	e.uint(uint64(len(entry.Mappings)))
	var end, segment uint64
	for _, m := range entry.Mappings {
		e.uint(m.Start - end)
		e.uint(uint64(m.Count))
		e.delta(m.Segment, segment)
		e.uint(uint64(m.Index))
		end, segment = m.Start+uint64(m.Count), m.Segment
	}
	return e.buf
}

// DecodeCheckpointEntries calls visit with each entry of a part. The entry's slices are valid during the call.
func DecodeCheckpointEntries(part []byte, visit func(CheckpointEntry) error) error {
	d := decoder{buf: part}
	var entry CheckpointEntry
	for d.more() {
		entry = CheckpointEntry{Records: entry.Records[:0], Mappings: entry.Mappings[:0]}
		switch d.uint() {
		case entryRecords:
			d.records(&entry, false)
		case entryEncryptedRecords:
			d.records(&entry, true)
		case entryMappings:
			d.mappings(&entry)
		case entryChunk:
			d.chunk(&entry)
		case entryTally:
			entry.Tally = Tally{d.uint(), uint32(d.upTo(MaxSegmentBlocks)), uint32(d.upTo(math.MaxUint32))}
			d.require(entry.Tally.Segment != 0, "no segment has number 0")
		default:
			d.fail("a checkpoint's entry is of no known kind")
		}
		if d.err == nil {
			d.err = visit(entry)
		}
	}
	return d.err
}

func (d *decoder) records(entry *CheckpointEntry, encrypted bool) {
	entry.Segment = d.uint()
	d.require(entry.Segment != 0, "no segment has number 0")
	for range d.count(MaxSegmentRecords) {
		r := RecordShape{
			HeaderBytes: uint32(d.upTo(MaxHeaderBytes)), ShardBytes: uint32(d.upTo(MaxShardBytes)), Blocks: uint32(d.upTo(MaxPayloadBytes / BlockBytes)),
		}
		if encrypted && r.Blocks > 0 {
			r.IV = d.iv()
		}
		entry.Records = append(entry.Records, r)
	}
}

func (e *encoder) chunk(c *Chunk) {
	e.uint(c.Start / PageBlocks)
	if e.uint(c.Page.Segment); c.Page.Segment != 0 {
		e.uint(uint64(c.Page.Offset))
		e.uint(uint64(c.Page.From))
		e.uint(uint64(c.Page.Bytes))
		e.uint(uint64(c.PageMaps))
	}
	e.runs(c.Unmapped)
}

func (d *decoder) chunk(entry *CheckpointEntry) {
	c := &Chunk{Start: d.pageStart()}
	if segment := d.uint(); segment != 0 {
		c.Page = PageAddress{segment, d.offset(), uint32(d.upTo(MaxPayloadBytes)), uint32(d.upTo(maxPageBytes))}
		c.PageMaps = uint32(d.upTo(PageBlocks))
		d.require(c.Page.Bytes >= minPageBytes && c.PageMaps > 0, "a page is too short, or maps nothing")
	}
	c.Unmapped, entry.Chunk = d.runs(PageBlocks), c
	d.mappings(entry)
	inside := func(from, to uint64) bool { return from >= c.Start && to <= c.Start+PageBlocks }
	d.require(len(c.Unmapped) == 0 || inside(c.Unmapped[0].Start, c.Unmapped[len(c.Unmapped)-1].End), "a run is outside its chunk")
	d.require(len(entry.Mappings) == 0 || inside(entry.Mappings[0].Start, entry.Mappings[len(entry.Mappings)-1].End()), "a mapping is outside its chunk")
}

func (d *decoder) mappings(entry *CheckpointEntry) {
	var end, segment uint64
	for range d.count(MaxEntryMappings) {
		m := Mapping{end + d.upTo(maxVolumeBlocks), uint32(d.upTo(MaxSegmentBlocks)), d.delta(segment), uint32(d.upTo(MaxSegmentBlocks))}
		end, segment = m.Start+uint64(m.Count), m.Segment
		d.require(m.Count > 0 && end <= maxVolumeBlocks && m.Index+m.Count <= MaxSegmentBlocks, "a mapping is out of range")
		entry.Mappings = append(entry.Mappings, m)
	}
}
