package quorum

import "slices"

// WholeWith reports whether every shard is whole, if one's older disk is counted in the place of the disk that is taking
// over from it. The view has that newer disk's report, if it has enrolled.
//
// A claim does not make the older disk lack anything. It does so only once an engine commits a root without it.
func WholeWith(v View, old *Report) bool {
	shard, own := old.State.Shard, &old.State.Root
	newer := v.Reports[shard]
	if old.Lacking || newer != nil && (!v.Voters.Has(shard) || !newer.State.Self.Excludes(old.State.Self)) {
		return false
	}
	reports := slices.Clone(v.Reports)
	reports[shard] = old
	w := Merge(v.Volume, reports)
	// Only the next disk's claim is overlooked.
	if w.Claims[shard].Generation > old.State.Self.Generation+1 {
		return false
	}
	w.Voters = w.Voters.With(shard)
	tail := w.Tail()
	for other := range reports {
		if other != shard && (!w.Voters.Has(other) || !w.holdsLog(other, tail)) {
			return false
		}
	}
	if w.shortOfEntries(0) != 0 {
		return false
	}
	if w.holdsLog(shard, tail) {
		return true
	}
	// What a member of the write set lacks was never acknowledged, so it need not have all that k others do.
	if !old.State.Witness || !own.WriteSet.Has(shard) || own.Members[shard] != old.State.Self {
		return false
	}
	if w.HasRoot(shard) {
		return old.Open.Synced >= tail.Acked
	}
	// Nor was anything under the next root, while that waits for either disk.
	next := w.Root.Version.Epoch == own.Version.Epoch && w.Root.Version.Sequence == own.Version.Sequence+1
	stored := newer != nil && newer.State.Witness
	return next && w.Root.WriteSet.Has(shard) && !stored && !w.committed()
}
