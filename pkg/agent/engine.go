package agent

import (
	"github.com/codedvolume/codedvolume/internal/format"
)

// Trace is what a volume's shards show of its last engine.
type Trace struct {
	// Epoch is that of the engine which wrote the newest root.
	Epoch uint64
	// Attached is set if an agent has its stream. Unheard is set if none has, and yet it may be alive: it has
	// neither detached nor been seen to die.
	Attached, Unheard bool
	// Expected is set if another may be about to attach, as after a crash. Attaching is set if one has fenced a shard,
	// and has written no root yet.
	Expected, Attaching bool
	// Cleanable is set if it has left enough to free that an engine should run for that.
	Cleanable bool
	// Unfinished is set if only another engine can tell or free what it left: it did not detach, or a shard
	// missed its last word. Neither is set at format version 1, which an engine would raise unasked.
	Unfinished bool
}

// LastEngine describes a volume's last engine, given what [Whole] takes.
func LastEngine(shards []*ShardStatus) Trace {
	view, ok := merge(shards)
	if !ok || view.Root == nil {
		return Trace{}
	}
	t := Trace{Epoch: view.Root.Version.Epoch, Attached: view.Attached, Unheard: view.EngineUnheard()}
	t.Expected, t.Attaching = view.EngineExpected(), view.EngineAttaching()
	if view.Format() < format.V2 {
		return t
	}
	t.Cleanable, t.Unfinished = view.Root.Cleanable, view.Root.IsOpen()
	for shard, whole := range view.Whole() {
		t.Unfinished = t.Unfinished || whole && view.Reports[shard].Uncollected
	}
	return t
}
