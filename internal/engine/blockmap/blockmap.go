// Package blockmap maps runs of a volume's blocks to where they are kept, in eight bytes a run. Its
// size follows what is mapped, not the size of the volume.
package blockmap

import (
	"maps"
	"slices"
	"sort"
)

const (
	chunkBits = 12
	// ChunkBlocks is how many blocks a chunk covers. No extent crosses from one chunk to the next.
	ChunkBlocks = 1 << chunkBits
	// MaxHolders and MaxIndex bound the fields of a [Place].
	MaxHolders = 1 << 24
	MaxIndex   = 1 << 16
)

// Place is the position of a block within some numbered holder of blocks.
type Place struct{ Holder, Index uint32 }

// Extent is a run of blocks at consecutive places.
type Extent struct {
	Start uint64
	Count uint32
	Place
}

// End returns the block after the last.
func (e Extent) End() uint64 { return e.Start + uint64(e.Count) }

// Clip returns the part of e from one block up to another, which must overlap it.
func (e Extent) Clip(from, to uint64) Extent {
	from, to = max(from, e.Start), min(to, e.End())
	return Extent{from, uint32(to - from), Place{e.Holder, e.Index + uint32(from-e.Start)}}
}

// packed is an extent within a chunk: 12 bits of start, 12 of count less one, 24 of holder, 16 of index.
type packed uint64

func pack(e Extent) packed {
	return packed(e.Start%ChunkBlocks<<52 | uint64(e.Count-1)<<40 | uint64(e.Holder)<<16 | uint64(e.Index))
}

func (p packed) in(chunk uint64) Extent {
	return Extent{
		chunk*ChunkBlocks + uint64(p>>52), uint32(p>>40)%ChunkBlocks + 1,
		Place{uint32(p>>16) % MaxHolders, uint32(p) % MaxIndex},
	}
}

// Map is a set of disjoint extents. The zero value is empty. It is not safe for concurrent use.
type Map struct {
	chunks  map[uint64][]packed
	extents int
}

// Len returns the number of extents.
func (m *Map) Len() int { return m.extents }

// LenAt returns the number of extents in the chunk that has a block.
func (m *Map) LenAt(block uint64) int { return len(m.chunks[block/ChunkBlocks]) }

// overlapping returns the range of a chunk's list that overlaps the blocks from from up to to.
func overlapping(list []packed, chunk, from, to uint64) (first, end int) {
	first = sort.Search(len(list), func(i int) bool { return list[i].in(chunk).End() > from })
	for end = first; end < len(list) && list[end].in(chunk).Start < to; {
		end++
	}
	return first, end
}

// Split calls do with each chunk's share of the blocks from from up to to.
func Split(from, to uint64, do func(from, to uint64)) {
	for from < to {
		end := min(to, (from/ChunkBlocks+1)*ChunkBlocks)
		do(from, end)
		from = end
	}
}

// Each calls visit, in order, with what is mapped of the blocks from from up to to.
func (m *Map) Each(from, to uint64, visit func(Extent)) {
	Split(from, to, func(from, to uint64) {
		chunk := from / ChunkBlocks
		list := m.chunks[chunk]
		first, end := overlapping(list, chunk, from, to)
		for _, p := range list[first:end] {
			visit(p.in(chunk).Clip(from, to))
		}
	})
}

// Count returns how many of the blocks from from up to to are mapped.
func (m *Map) Count(from, to uint64) (blocks uint64) {
	m.Each(from, to, func(e Extent) { blocks += uint64(e.Count) })
	return blocks
}

// Gaps calls visit, in order, with each run that is not mapped of the blocks from from up to to.
func (m *Map) Gaps(from, to uint64, visit func(from, to uint64)) {
	m.Each(from, to, func(e Extent) {
		if from < e.Start {
			visit(from, e.Start)
		}
		from = e.End()
	})
	if from < to {
		visit(from, to)
	}
}

// Fill maps extents, which are in order and lie in the chunk that starts at a block, in the place of all that it had.
// It calls displaced with that.
func (m *Map) Fill(start uint64, extents []Extent, displaced func(Extent)) {
	m.Each(start, start+ChunkBlocks, displaced)
	list := make([]packed, len(extents))
	for i, e := range extents {
		list[i] = pack(e)
	}
	m.extents += len(list) - m.LenAt(start)
	m.put(start/ChunkBlocks, list)
}

// Set maps an extent, and calls displaced, unless nil, with what its blocks were mapped to.
func (m *Map) Set(e Extent, displaced func(Extent)) {
	Split(e.Start, e.End(), func(from, to uint64) { m.replace(from, to, e.Clip(from, to), displaced) })
}

// Delete unmaps the blocks from from up to to, and calls displaced, unless nil, with what was mapped.
func (m *Map) Delete(from, to uint64, displaced func(Extent)) {
	Split(from, to, func(from, to uint64) { m.replace(from, to, Extent{}, displaced) })
}

// replace puts with, unless it is empty, in the place of some blocks of one chunk.
func (m *Map) replace(from, to uint64, with Extent, displaced func(Extent)) {
	chunk := from / ChunkBlocks
	list := m.chunks[chunk]
	first, end := overlapping(list, chunk, from, to)
	if displaced != nil {
		for _, p := range list[first:end] {
			displaced(p.in(chunk).Clip(from, to))
		}
	}
	var room [3]packed
	result := room[:0]
	if first < end && list[first].in(chunk).Start < from {
		result = append(result, pack(list[first].in(chunk).Clip(0, from)))
	} else if first > 0 && with.Count > 0 {
		if before := list[first-1].in(chunk); before.End() == from && with.Place == (Place{before.Holder, before.Index + before.Count}) {
			before.Count += with.Count
			with, first = before, first-1
		}
	}
	if with.Count > 0 {
		result = append(result, pack(with))
	}
	if first < end {
		if last := list[end-1].in(chunk); last.End() > to {
			result = append(result, pack(last.Clip(to, last.End())))
		}
	}
	m.extents += len(result) - (end - first)
	m.put(chunk, slices.Replace(fit(list, len(list)+len(result)-(end-first)), first, end, result...))
}

// fit gives a list room for so many extents, with little to spare: the lists are most of an engine's memory.
func fit(list []packed, length int) []packed {
	length = max(length, len(list))
	if length <= cap(list) && cap(list) <= length+length/2+16 {
		return list
	}
	return append(make([]packed, 0, min(length+length/8+1, ChunkBlocks)), list...)
}

func (m *Map) put(chunk uint64, list []packed) {
	if len(list) == 0 {
		delete(m.chunks, chunk)
		return
	}
	if m.chunks == nil {
		m.chunks = map[uint64][]packed{}
	}
	m.chunks[chunk] = fit(list, len(list))
}

// Chunks returns the first block of each chunk in which anything is mapped, in order.
func (m *Map) Chunks() []uint64 {
	starts := slices.Sorted(maps.Keys(m.chunks))
	for i := range starts {
		starts[i] *= ChunkBlocks
	}
	return starts
}
