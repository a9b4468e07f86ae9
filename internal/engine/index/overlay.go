package index

import "github.com/codedvolume/codedvolume/internal/format"

// Overlay applies a journal entry on top of the log. The index keeps the entry's payload, which must be decrypted,
// and serves its blocks from memory. Such an index is only for lookups: no root or checkpoint can describe it.
func (x *Index) Overlay(e format.Entry) {
	holder := x.newHolder(format.Segment{})
	holder.journaled, holder.blocks = e.Payload, uint32(len(e.Payload)/format.BlockBytes)
	x.applyOps(holder, 0, e.Ops)
}
