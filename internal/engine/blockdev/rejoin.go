package blockdev

import (
	"cmp"
	"slices"

	"github.com/codedvolume/codedvolume/internal/engine/ledger"
)

// A replay takes one change at a time, so the parts of a cut sector cannot wait for each other. Merged in turn they
// would tear the sector for a moment, and could not replace a lost block. So they are paired beforehand.

// completions has, for each numbered write that needs it, the other parts of the sectors at its ends.
type completions map[ledger.Slot]struct{ before, after []byte }

// complete widens a write to the whole sectors that are known.
func (c completions) complete(r ledger.Request) ledger.Request {
	if ends, ok := c[r.Slot]; ok {
		r.Rest = slices.Concat(ends.before, r.Rest, ends.after)
		r.Offset, r.Length = r.Offset-int64(len(ends.before)), int64(len(r.Rest))
	}
	return r
}

// rejoin takes what [ledger.Ledger.Changes] returns. A part whose partner has yet to be run is left in f.cuts for it.
func (f *file) rejoin(numbered, waiting []ledger.Request) completions {
	changes, found := slices.Concat(numbered, waiting), completions{}
	for at, parts := range partsByCut(changes, f.sectorBytes) {
		from := at - at%f.sectorBytes
		to := from + f.sectorBytes
		touches := func(r ledger.Request) bool { return r.Offset < to && from < r.Offset+r.Length }
		// The kernel sends the part before a cut, and then the part after it.
		slices.SortFunc(parts, func(a, b int) int { return cmp.Compare(changes[a].ID, changes[b].ID) })
		for n := 1; n < len(parts); n++ {
			i, j := parts[n-1], parts[n]
			front, back := changes[i], changes[j]
			if front.Offset == at || back.Offset != at || min(i, j) >= len(numbered) ||
				slices.ContainsFunc(changes[min(i, j)+1:max(i, j)], touches) {
				continue
			}
			before, after := slices.Clone(front.Rest[from-front.Offset:]), slices.Clone(back.Rest[:to-at])
			if ends := found[front.Slot]; i < len(numbered) {
				ends.after = after
				found[front.Slot] = ends
			} else {
				f.cuts.offer(after, at, f.sectorBytes)
			}
			if ends := found[back.Slot]; j < len(numbered) {
				ends.before = before
				found[back.Slot] = ends
			} else {
				f.cuts.offer(before, from, f.sectorBytes)
			}
		}
	}
	return found
}

// partsByCut lists, for each place inside a sector, the writes that fill that sector up to there or from there on.
func partsByCut(changes []ledger.Request, sectorBytes int64) map[int64][]int {
	parts := map[int64][]int{}
	for i, r := range changes {
		if r.Kind != ledger.Write {
			continue
		}
		if skip := r.Offset % sectorBytes; skip != 0 && r.Length >= sectorBytes-skip {
			parts[r.Offset] = append(parts[r.Offset], i)
		}
		if end := r.Offset + r.Length; end%sectorBytes != 0 && r.Length >= end%sectorBytes {
			parts[end] = append(parts[end], i)
		}
	}
	return parts
}
