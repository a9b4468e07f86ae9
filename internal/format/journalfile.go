package format

import (
	"encoding/binary"
	"slices"
)

// A journal file is a label and pages, which entries overwrite in place. Every sector of a page says which
// entry it belongs to and has a checksum of its own. So a write that was torn leaves intact sectors of two
// owners, and damage leaves a sector that fails its checksum.
const (
	// SectorBytes is what a disk writes atomically.
	SectorBytes = 512
	// PageSectors is the sectors of a page. An entry takes whole pages, so no other's write touches them.
	PageSectors = BlockBytes / SectorBytes
	// MaxJournalPages bounds a journal file.
	MaxJournalPages = 1 << 14

	tagBytes        = 24
	sectorDataBytes = SectorBytes - tagBytes
)

// JournalLabel is the first block of a journal file.
type JournalLabel struct {
	Volume VolumeID
	// Pages counts those that follow. Each was durably blank before the label counted it.
	Pages int
	// Covered is an entry that the log is known to cover.
	Covered EntryID
}

// EncodeJournalLabel returns the first block of a journal file. The label fits its first sector.
func EncodeJournalLabel(l JournalLabel) []byte {
	e := begin(kindJournal, V2)
	e.raw(l.Volume[:])
	e.uint(uint64(l.Pages))
	e.entryID(l.Covered)
	block := make([]byte, BlockBytes)
	copy(block, e.seal())
	return block
}

// DecodeJournalLabel reads the label at the start of b.
func DecodeJournalLabel(b []byte) (JournalLabel, error) {
	d := open(kindJournal, b)
	l := JournalLabel{d.id(), int(d.upTo(MaxJournalPages)), d.entryID()}
	return l, d.finish()
}

// PageOffset returns where a page is in its file.
func PageOffset(page int) int64 { return int64(page+1) * BlockBytes }

// EntryPages returns how many pages an encoded entry takes.
func EntryPages(bytes int) int {
	const pageDataBytes = PageSectors * sectorDataBytes
	return (bytes + pageDataBytes - 1) / pageDataBytes
}

// SectorTag says what a sector holds: which of how many sectors of an entry. A blank one has the zero tag.
type SectorTag struct {
	Entry        EntryID
	Index, Count uint16
}

// sectorChecksum depends on the sector's place, and is never that of a sector of zeros.
func sectorChecksum(number int, sector []byte) uint32 {
	return max(checksum(sector[ChecksumBytes:SectorBytes])^uint32(mix(uint64(number+1))>>32), 1)
}

// FillPages fills pages, of which the first has this number, with an entry. With no entry they are blank.
func FillPages(pages []byte, first int, id EntryID, raw []byte) {
	count := len(pages) / SectorBytes
	for i := range count {
		sector := pages[i*SectorBytes:][:SectorBytes]
		clear(sector)
		if id != (EntryID{}) {
			binary.LittleEndian.PutUint64(sector[4:], id.Epoch)
			binary.LittleEndian.PutUint64(sector[12:], id.Sequence)
			binary.LittleEndian.PutUint16(sector[20:], uint16(i))
			binary.LittleEndian.PutUint16(sector[22:], uint16(count))
			raw = raw[copy(sector[tagBytes:], raw):]
		}
		binary.LittleEndian.PutUint32(sector, sectorChecksum(first*PageSectors+i, sector))
	}
}

// DecodeSector returns the tag of the sector with a number, or false if that is damaged.
func DecodeSector(number int, sector []byte) (tag SectorTag, intact bool) {
	if binary.LittleEndian.Uint32(sector) != sectorChecksum(number, sector) {
		return tag, false
	}
	tag.Entry = EntryID{binary.LittleEndian.Uint64(sector[4:]), binary.LittleEndian.Uint64(sector[12:])}
	tag.Index, tag.Count = binary.LittleEndian.Uint16(sector[20:]), binary.LittleEndian.Uint16(sector[22:])
	return tag, true
}

// JoinPages returns what some pages hold, without their tags.
func JoinPages(pages []byte) []byte {
	joined := make([]byte, 0, len(pages))
	for sector := range slices.Chunk(pages, SectorBytes) {
		joined = append(joined, sector[tagBytes:]...)
	}
	return joined
}
