package main

import "slices"

// bug is a change that the simulator must notice. It replaces text that occurs exactly once in a file.
type bug struct {
	name, file, old, planted string
	// test names the scenario that must catch it. With none, the seeds must.
	test string
	// stride, unless zero, keeps to the seeds that can meet it.
	stride int
}

// From seed 1, these strides give the seeds with a holder, and those that change the code.
const (
	holderStride = 3
	changeStride = 7
)

var allBugs = slices.Concat(bugs, journalBugs, lossBugs, managerBugs, restartBugs, changeBugs, moveBugs, pagingBugs)

var bugs = []bug{
	{
		name:    "a missing sync",
		file:    "internal/agent/shardstore/segment.go",
		old:     "if err := seg.file.Sync(); err != nil {\n\t\tseg.drop()",
		planted: "if err := error(nil); err != nil {\n\t\tseg.drop()",
	},
	{
		name:    "a missing epoch check",
		file:    "internal/agent/shardstore/promise.go",
		old:     "default:\n\t\treturn fenced(state.Granted, g)",
		planted: "default:\n\t\treturn nil",
	},
	{
		name:    "a skipped checksum",
		file:    "internal/format/record.go",
		old:     "if s.blockChecksum(shard, block, data[:n]) != binary.LittleEndian.Uint32(sums) {",
		planted: "if false {",
	},
	{
		name:    "a segment cleaned too early",
		file:    "internal/engine/index/root.go",
		old:     "seg.livePageBytes == 0 && !x.attachNeeds(seg))",
		planted: "seg.livePageBytes == 0 && (!x.attachNeeds(seg) || seg.checkpointBytes == 0))",
	},
	{
		name: "a write set shrunk without being recorded",
		file: "internal/engine/writeset/writeset.go",
		old:  "func (m *Machine) broken() bool {",
		planted: `func (m *Machine) broken() bool {
			left := slices.DeleteFunc(slices.Clone(m.writeSet()), func(b *member) bool { return b.dead })
			if len(left) >= m.volume.MinWriteShards {
				m.open.writeSet = left
			}`,
		test: "TestARecordWaitsForEveryMemberOrForARecordedChange",
	},
	{
		name:    "a decodable tail cut because one restored disk lacks it",
		file:    "internal/quorum/quorum.go",
		old:     "return t.Decodable, nil",
		planted: "return t.Bound, nil",
	},
	{
		name:    "a repair that stops where one restored disk says that the log ends",
		file:    "internal/quorum/quorum.go",
		old:     "case r.SeeksTail && !v.Attached:",
		planted: "case false:",
		test:    "TestARepairKeepsTheRecordThatARestoredDiskHasForgotten",
	},
	{
		name: "a cut record that comes back",
		file: "internal/engine/index/replay.go",
		old:  "for _, s := range root.Sealed {",
		planted: `for _, s := range root.Sealed {
			if s.KeepTail {
				if cut, err := reader.Headers(ctx, s.ID, s.Length, s.Length+1, patience); err == nil && s.ID.Number >= root.ReplayFrom {
					if _, err := reader.Rebuild(ctx, s.ID, cut[0], 0, patience); err == nil {
						s.Length = cut[0].End()
					}
				}
			}`,
	},
	{
		name:    "a wiped disk that accepts a fenced writer",
		file:    "internal/agent/repair/survey.go",
		old:     "if learnt.Root.IsOpen() {",
		planted: "learnt.Granted = format.Grant{}\n\tif learnt.Root.IsOpen() {",
	},
	{
		name:    "a cleaner's copy that wins over a newer write",
		file:    "internal/engine/volume/cleaning.go",
		old:     "v.queue.overlay.Each(live.Start, live.End(),",
		planted: "v.queue.overlay.Each(live.Start, live.Start,",
	},
	{
		name:    "a segment freed under a snapshot",
		file:    "internal/engine/index/root.go",
		old:     "return seg.KeepTail || seg.Snapshots != 0",
		planted: "return seg.KeepTail",
	},
}
