package agent

import (
	"slices"

	"github.com/codedvolume/codedvolume/internal/keys"
)

// WrappedKeys returns an encrypted volume's key as its newest root wraps it, once for each passphrase that opens
// it, given what [Whole] takes. There is none before the first attach. Nothing is known unless k shards answer,
// and the answer is certain if any other k would give it too.
func WrappedKeys(shards []*ShardStatus) (wrapped []keys.Wrapped, known, certain bool) {
	view, ok := merge(shards)
	if !ok || !view.Quorate() {
		return nil, false, false
	}
	agreeing := 0
	for _, shard := range view.Voters.List() {
		if slices.Equal(view.Reports[shard].State.Root.Keys, view.Root.Keys) {
			agreeing++
		}
	}
	return view.Root.Keys, true, agreeing > view.Volume.Code.R
}
