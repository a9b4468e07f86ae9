package format

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/bits"
)

const (
	// PageBlocks is how many of a volume's blocks a page of its map covers.
	PageBlocks = 4096
	// MaxRecordPages bounds the pages of one record.
	MaxRecordPages = 128

	wordBits  = 64
	pageWords = PageBlocks / wordBits
	// A page starts with the width of its segment numbers, and the number that they count from.
	pageHeadBytes    = 1 + 8
	pageEntriesStart = pageHeadBytes + PageBlocks/8
	pageIndexBytes   = 2
	maxSegmentWidth  = 6
	minPageBytes     = pageEntriesStart + pageIndexBytes + 1
	maxPageBytes     = pageEntriesStart + PageBlocks*(pageIndexBytes+maxSegmentWidth)
)

// Place is a block's position in the log. Later ones are greater. Zero is none.
type Place uint64

// PlaceOf returns the place of the block with an index among a segment's.
func PlaceOf(segment uint64, index uint32) Place {
	return Place(segment*MaxSegmentBlocks + uint64(index))
}

func (p Place) segment() uint64 { return uint64(p) / MaxSegmentBlocks }
func (p Place) index() uint32   { return uint32(p % MaxSegmentBlocks) }

// Places has the place of each block of a page.
type Places [PageBlocks]Place

// Set places the blocks of a mapping, which lie in this page. With segment 0 it unmaps them.
func (p *Places) Set(m Mapping) {
	run := p[m.Start%PageBlocks:][:m.Count]
	if m.Segment == 0 {
		clear(run)
		return
	}
	first := PlaceOf(m.Segment, m.Index)
	for i := range run {
		run[i] = first + Place(i)
	}
}

// Page is the map of PageBlocks blocks. It is searched in its stored form, and never changes. An empty one maps nothing.
type Page []byte

// Page returns the stored form.
func (p *Places) Page() Page {
	var starts [pageWords]uint64
	runs, least, most := 0, Place(math.MaxUint64), Place(0)
	next := Place(math.MaxUint64)
	for i, place := range p {
		if place != next || place != 0 && place.index() == 0 {
			starts[i/wordBits] |= 1 << (i % wordBits)
			runs++
		}
		if next = place; place != 0 {
			next, least, most = place+1, min(least, place), max(most, place)
		}
	}
	if most == 0 {
		return nil
	}
	base := least.segment() - 1
	width := (bits.Len64(most.segment()-base) + 7) / 8
	length := pageEntriesStart + runs*(pageIndexBytes+width)
	// Each entry is written as eight bytes, of which the next overwrites those to spare.
	page := make(Page, length+8)
	page[0] = byte(width)
	binary.LittleEndian.PutUint64(page[1:], base)
	at := pageEntriesStart
	for w, word := range starts {
		binary.LittleEndian.PutUint64(page[pageHeadBytes+8*w:], word)
		for ; word != 0; word &= word - 1 {
			if place := p[w*wordBits+bits.TrailingZeros64(word)]; place != 0 {
				binary.LittleEndian.PutUint64(page[at:], uint64(place-PlaceOf(base, 0)))
			}
			at += pageIndexBytes + width
		}
	}
	return page[:length]
}

// Check returns an error unless a page that has been read can be searched.
func (p Page) Check() error {
	if len(p) > pageEntriesStart && p[0] >= 1 && p[0] <= maxSegmentWidth && p.word(0)&1 == 1 &&
		len(p) == pageEntriesStart+p.runsBefore(PageBlocks)*p.entryBytes() {
		return nil
	}
	return fmt.Errorf("%w: a page of the block map is not valid", ErrDamaged)
}

func (p Page) entryBytes() int { return pageIndexBytes + int(p[0]) }

// word returns 64 bits, each of which says whether a run starts at a block.
func (p Page) word(w uint64) uint64 { return binary.LittleEndian.Uint64(p[pageHeadBytes+8*w:]) }

// runsBefore counts the runs that start before a block of the page.
func (p Page) runsBefore(block uint64) (runs int) {
	for w := range block / wordBits {
		runs += bits.OnesCount64(p.word(w))
	}
	if rest := block % wordBits; rest != 0 {
		runs += bits.OnesCount64(p.word(block/wordBits) << (wordBits - rest))
	}
	return runs
}

// runStart returns where the run starts that has a block of the page.
func (p Page) runStart(block uint64) uint64 {
	for {
		if word := p.word(block/wordBits) << (wordBits - 1 - block%wordBits); word != 0 {
			return block - uint64(bits.LeadingZeros64(word))
		}
		block -= block%wordBits + 1
	}
}

// runEnd returns where the first run starts that follows a block of the page, or limit if that comes first.
func (p Page) runEnd(block, limit uint64) uint64 {
	for block++; block < limit; block += wordBits - block%wordBits {
		if word := p.word(block/wordBits) >> (block % wordBits); word != 0 {
			return min(block+uint64(bits.TrailingZeros64(word)), limit)
		}
	}
	return limit
}

// Each calls visit, in order, with what is mapped of the volume's blocks from from up to to, which lie in this page.
func (p Page) Each(from, to uint64, visit func(Mapping)) {
	if len(p) == 0 || from >= to {
		return
	}
	first, base, size := from-from%PageBlocks, binary.LittleEndian.Uint64(p[1:]), p.entryBytes()
	from, to = from-first, to-first
	entries := p[pageEntriesStart+(p.runsBefore(from+1)-1)*size:]
	for start := p.runStart(from); from < to; entries = entries[size:] {
		var step uint64
		for i := size - 1; i >= pageIndexBytes; i-- {
			step = step<<8 | uint64(entries[i])
		}
		end := p.runEnd(from, to)
		if step != 0 {
			visit(Mapping{first + from, uint32(end - from), base + step, uint32(binary.LittleEndian.Uint16(entries)) + uint32(from-start)})
		}
		start, from = end, end
	}
}

// Expand fills in the place of every block.
func (p Page) Expand(places *Places) {
	if len(p) == 0 {
		clear(places[:])
		return
	}
	base, size, entries := PlaceOf(binary.LittleEndian.Uint64(p[1:]), 0), p.entryBytes(), p[pageEntriesStart:]
	var place Place
	for i := range places {
		if p[pageHeadBytes+i/8]>>(i%8)&1 == 1 {
			var entry [8]byte
			if len(entries) >= len(entry) {
				entry = [8]byte(entries)
			} else {
				copy(entry[:], entries)
			}
			place, entries = Place(binary.LittleEndian.Uint64(entry[:])&(math.MaxUint64>>(wordBits-8*size))), entries[size:]
			if place.segment() == 0 {
				place = 0
			} else {
				place += base
			}
		} else if place != 0 {
			place++
		}
		places[i] = place
	}
}

// PageOutlines is what a record of pages says in its header, which every shard has whole. With the headers of the
// earlier records, that gives a page back if it cannot be decoded.
type PageOutlines struct {
	// Before is the end of the log when the pages were made.
	Before Place
	Pages  []PageOutline
}

// PageOutline says which blocks a page leaves unmapped.
type PageOutline struct {
	// Start is the page's first block.
	Start    uint64
	Unmapped [pageWords]uint64
}

// Outline returns that of a page that starts at a block.
func (p *Places) Outline(start uint64) PageOutline {
	o := PageOutline{Start: start}
	for i, place := range p {
		if place == 0 {
			o.Unmapped[i/wordBits] |= 1 << (i % wordBits)
		}
	}
	return o
}

// Mapped counts the blocks that the page maps.
func (o *PageOutline) Mapped() (blocks uint32) {
	for _, word := range o.Unmapped {
		blocks += uint32(bits.OnesCount64(^word))
	}
	return blocks
}

// Maps reports whether the page maps one of its blocks.
func (o *PageOutline) Maps(block uint64) bool {
	return o.Unmapped[block%PageBlocks/wordBits]>>(block%wordBits)&1 == 0
}

func (e *encoder) pageOutlines(o *PageOutlines) {
	e.uint(uint64(o.Before))
	e.uint(uint64(len(o.Pages)))
	for i := range o.Pages {
		var whole, mixed uint64
		for w, word := range o.Pages[i].Unmapped {
			if word == math.MaxUint64 {
				whole |= 1 << w
			} else if word != 0 {
				mixed |= 1 << w
			}
		}
		e.uint(o.Pages[i].Start / PageBlocks)
		e.uint(whole)
		e.uint(mixed)
		for ; mixed != 0; mixed &= mixed - 1 {
			e.buf = binary.LittleEndian.AppendUint64(e.buf, o.Pages[i].Unmapped[bits.TrailingZeros64(mixed)])
		}
	}
}

func (d *decoder) pageOutlines() *PageOutlines {
	o := &PageOutlines{Before: Place(d.uint())}
	o.Pages = make([]PageOutline, d.count(MaxRecordPages))
	for i := range o.Pages {
		page := &o.Pages[i]
		page.Start = d.pageStart()
		for whole := d.uint(); whole != 0; whole &= whole - 1 {
			page.Unmapped[bits.TrailingZeros64(whole)] = math.MaxUint64
		}
		for mixed := d.uint(); mixed != 0; mixed &= mixed - 1 {
			page.Unmapped[bits.TrailingZeros64(mixed)] = binary.LittleEndian.Uint64(d.take(8))
		}
	}
	return o
}

func (d *decoder) pageStart() uint64 { return d.upTo(maxVolumeBlocks/PageBlocks-1) * PageBlocks }
