package format

const (
	// MaxOps bounds the writes and discards of one record.
	MaxOps = 8192
	// MaxPayloadBytes bounds what one record holds before coding.
	MaxPayloadBytes = 16 << 20

	maxVolumeBlocks = MaxVolumeBytes / BlockBytes

	manifestOps        = 1
	manifestCheckpoint = 2
	manifestCovering   = 3
	manifestOutlined   = 4
	manifestLost       = 5
	manifestEncrypted  = 6
	manifestPages      = 7
)

// Op writes or discards a run of a volume's blocks. The writes of a record take their blocks from its
// payload, in order.
type Op struct {
	Start   uint64
	Count   uint32
	Discard bool
}

// AppendOp adds an operation to a list, and joins a write to the last if that is the write just before it.
func AppendOp(ops []Op, op Op) []Op {
	if last := len(ops) - 1; last >= 0 && !op.Discard && !ops[last].Discard && ops[last].Start+uint64(ops[last].Count) == op.Start {
		ops[last].Count += op.Count
		return ops
	}
	return append(ops, op)
}

// Manifest says what a record's payload is: the blocks of Ops, a part of a checkpoint, or pages of the block map.
type Manifest struct {
	Ops []Op
	// CheckpointBytes is the length of a part, or of the pages.
	CheckpointBytes uint32
	// Covered, unless zero, is the last journal entry whose operations are all in this record or earlier ones.
	Covered EntryID
	// Outline, unless nil, goes with a part of a checkpoint. It is stored from V2 on.
	Outline *Outline
	// Pages is nil unless the payload is pages. It is stored from V2 on.
	Pages *PageOutlines
	// Lost lists, in order, blocks that fail to read from here on. A record with any has nothing else. It is
	// stored from V2 on.
	Lost []Run
	// IV, unless zero, is that under which the blocks of Ops are encrypted. It is stored from V2 on.
	IV IV
}

// Blocks returns how many of the volume's blocks the payload holds.
func (m Manifest) Blocks() (blocks uint32) {
	for _, op := range m.Ops {
		if !op.Discard {
			blocks += op.Count
		}
	}
	return blocks
}

// EncodeManifest returns m in its stored form.
func EncodeManifest(m Manifest) []byte {
	e := encoder{buf: make([]byte, 0, 8+6*len(m.Ops))}
	if m.IV != (IV{}) {
		e.uint(manifestEncrypted)
		e.raw(m.IV[:])
	}
	switch {
	case m.Pages != nil:
		e.uint(manifestPages)
		e.uint(uint64(m.CheckpointBytes))
		e.pageOutlines(m.Pages)
	case m.Outline != nil:
		e.uint(manifestOutlined)
		e.uint(uint64(m.CheckpointBytes))
		e.uint(m.Outline.Before)
		e.runs(m.Outline.Unmapped)
		e.runs(m.Outline.Lost)
	case m.CheckpointBytes > 0:
		e.uint(manifestCheckpoint)
		e.uint(uint64(m.CheckpointBytes))
	case len(m.Lost) > 0:
		e.uint(manifestLost)
		e.runs(m.Lost)
	case m.Covered == EntryID{}:
		e.uint(manifestOps)
	default:
		e.uint(manifestCovering)
		e.entryID(m.Covered)
	}
	var end uint64
	for _, op := range m.Ops {
		e.delta(op.Start, end)
		word := uint64(op.Count) << 1
		if op.Discard {
			word |= 1
		}
		e.uint(word)
		end = op.Start + uint64(op.Count)
	}
	return e.buf
}

// DecodeManifest reverses [EncodeManifest], for a record whose data shards hold so many bytes.
func DecodeManifest(b []byte, payloadBytes uint64) (Manifest, error) {
	d := decoder{buf: b}
	var m Manifest
	payloadBytes = min(payloadBytes, MaxPayloadBytes)
	kind := d.uint()
	if kind == manifestEncrypted {
		m.IV, kind = d.iv(), d.uint()
	}
	switch kind {
	case manifestCheckpoint:
		m.CheckpointBytes = uint32(d.upTo(payloadBytes))
	case manifestOutlined:
		m.CheckpointBytes, m.Outline = uint32(d.upTo(payloadBytes)), &Outline{Before: d.uint(), Unmapped: d.runs(MaxOps)}
		m.Outline.Lost = d.runs(MaxOps - len(m.Outline.Unmapped))
	case manifestPages:
		m.CheckpointBytes, m.Pages = uint32(d.upTo(payloadBytes)), d.pageOutlines()
		d.require(m.CheckpointBytes > 0, "it has no pages")
	case manifestLost:
		m.Lost = d.runs(MaxOps)
	case manifestCovering:
		m.Covered = d.entryID()
		d.require(m.Covered.Sequence > 0, "it covers no entry")
		fallthrough
	case manifestOps:
		var end, written uint64
		for d.more() {
			start, word := d.delta(end), d.upTo(2*MaxSegmentBlocks+1)
			op := Op{start, uint32(word >> 1), word&1 == 1}
			end = start + uint64(op.Count)
			if !op.Discard {
				written += uint64(op.Count) * BlockBytes
			}
			d.require(start < end && end <= maxVolumeBlocks, "a run of blocks is outside the volume")
			d.require(len(m.Ops) < MaxOps && written <= payloadBytes, "it lists more than the record holds")
			m.Ops = append(m.Ops, op)
		}
	default:
		d.fail("the record is of no known kind")
	}
	d.require(m.IV == IV{} || m.Blocks() > 0, "it has an IV and no blocks")
	return m, d.finish()
}
