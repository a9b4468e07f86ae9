package main

// restartBugs break one rule each of a device that outlives its engine.
var restartBugs = []bug{
	{
		name: "a replay that makes no change again",
		file: "internal/engine/ledger/replay.go",
		old:  "if !durable {", planted: "if false {",
		stride: holderStride,
	},
	{
		name: "a replay without the discards",
		file: "internal/engine/ledger/replay.go",
		old:  "if !durable {", planted: "if !durable && r.Kind == Write {",
		stride: holderStride,
	},
	{
		name: "a replay in the wrong order",
		file: "internal/engine/ledger/replay.go",
		old:  "*l.keptAt(number) = s\n\t\t}\n\t}\n", planted: "*l.keptAt(number) = s\n\t\t}\n\t}\n\tslices.Reverse(l.unreplayed)\n",
		stride: holderStride,
	},
	{
		name: "a replay that a second crash undoes",
		file: "internal/engine/ledger/replay.go",
		old:  "if e.answered = true; durable {", planted: "l.region.store64(atDurable, max(e.number, l.durable))\nif e.answered = true; durable {",
		stride: holderStride,
	},
	{
		name: "a replay that answers nothing",
		file: "internal/engine/ledger/replay.go",
		old:  "\t\tacknowledge(r)\n", planted: "",
		stride: holderStride,
	},
	{
		name: "a write that is freed from the replay before it is durable",
		file: "internal/engine/volume/lineage.go",
		old:  "max(v.queue.tail.durable, v.queue.tail.synced)", planted: "v.queue.tail.count",
		stride: holderStride,
	},
	{
		name: "a write whose bytes are overwritten before the replay",
		file: "internal/engine/ledger/area.go",
		old:  "a.granules[g].users += change", planted: "a.granules[g].users = max(change, 0)",
		stride: holderStride,
	},
	{
		name: "a replay over another device's writes",
		file: "internal/format/lineage.go",
		old:  "return l != Lineage{} && g.Token != 0", planted: "return false && g.Token != 0",
		stride: holderStride,
	},
}
