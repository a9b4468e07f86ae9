package shardstore

import (
	"encoding/binary"
	"slices"

	"github.com/codedvolume/codedvolume/internal/format"
)

const sectorBytes = format.SectorBytes

// torn reports whether the bad record at an offset looks like an append that did not finish: the file
// ends inside it, or a sector of what fails its checksum was never written and reads as zeros. Anything
// else was once whole, and may have been acknowledged although the mark does not cover it.
func (r *Reader) torn(offset uint32) bool {
	prefix, err := r.view(offset, format.HeaderPrefixBytes)
	if err != nil {
		return true
	}
	span, err := format.PeekSpan(offset, prefix)
	if err != nil {
		return r.unwritten(offset, offset, format.HeaderPrefixBytes)
	}
	if offset+span.HeaderBytes > r.length {
		return !r.lengthFlipped(span)
	}
	raw, err := r.view(offset, span.HeaderBytes)
	if err == nil {
		_, err = format.DecodeHeader(&r.shard.Volume, r.id, offset, raw)
	}
	if err != nil {
		return r.unwritten(offset, offset, span.HeaderBytes)
	}
	if span.End() > r.length {
		return true
	}
	sum, data := make([]byte, format.ChecksumBytes), make([]byte, format.BlockBytes)
	for block := range format.Blocks(span.ShardBytes) {
		size := span.RangeBytes(block, 1)
		if r.ReadBlocks(span, block, sum, data[:size]) != nil {
			return r.unwritten(offset, span.ChecksumOffset(block), format.ChecksumBytes) ||
				r.unwritten(offset, span.DataOffset()+block*format.BlockBytes, size)
		}
	}
	return false
}

// lengthFlipped reports whether a header that runs past the file's end is sound but for a bit of its length.
func (r *Reader) lengthFlipped(span format.Span) bool {
	rest, err := r.view(span.Offset, r.length-span.Offset)
	if err != nil {
		return false
	}
	rest = slices.Clone(rest)
	for bit := range 32 {
		if length := span.HeaderBytes ^ 1<<bit; length <= uint32(len(rest)) {
			binary.LittleEndian.PutUint32(rest[format.ChecksumBytes:], length)
			if _, err := format.DecodeHeader(&r.shard.Volume, r.id, span.Offset, rest[:length]); err == nil {
				return true
			}
		}
	}
	return false
}

// unwritten reports whether any sector under a range holds only zeros from a record's start on.
func (r *Reader) unwritten(record, from, length uint32) bool {
	for sector := from / sectorBytes * sectorBytes; sector < from+length; sector += sectorBytes {
		start := max(sector, record)
		content, err := r.view(start, min(sector+sectorBytes, r.length)-start)
		if err == nil && !slices.ContainsFunc(content, func(b byte) bool { return b != 0 }) {
			return true
		}
	}
	return false
}
