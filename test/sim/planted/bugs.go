package main

// bug is a change that the simulator must notice. It replaces text that occurs exactly once in a file.
type bug struct{ name, file, old, planted string }

var bugs = []bug{
	{
		"a missing sync",
		"internal/agent/shardstore/segment.go",
		"if err := seg.file.Sync(); err != nil {\n\t\tseg.drop()",
		"if err := error(nil); err != nil {\n\t\tseg.drop()",
	},
	{
		"a missing epoch check",
		"internal/agent/shardstore/promise.go",
		"default:\n\t\treturn fenced(state.Granted, g)",
		"default:\n\t\treturn nil",
	},
	{
		"a skipped checksum",
		"internal/format/record.go",
		"if s.blockChecksum(shard, block, data[:n]) != binary.LittleEndian.Uint32(sums) {",
		"if false {",
	},
	{
		"a segment cleaned too early",
		"internal/engine/index/root.go",
		"seg.live == 0 && !x.inTail(seg))",
		"seg.live == 0 && (!x.inTail(seg) || seg.checkpointBytes == 0))",
	},
	{
		"a write set shrunk without being recorded",
		"internal/engine/writeset/writeset.go",
		"func (m *Machine) broken() bool {",
		`func (m *Machine) broken() bool {
			left := slices.DeleteFunc(slices.Clone(m.writeSet()), func(b *member) bool { return b.dead })
			if len(left) >= m.volume.MinWriteShards {
				m.open.writeSet = left
			}`,
	},
	{
		"a decodable tail cut because one restored disk lacks it",
		"internal/quorum/quorum.go",
		"return t.Decodable, nil",
		"return t.Bound, nil",
	},
	{
		"a cut record that comes back",
		"internal/engine/index/replay.go",
		"for _, s := range root.Sealed {",
		`for _, s := range root.Sealed {
			if s.KeepTail {
				if cut, err := reader.Headers(ctx, s.ID, s.Length, s.Length+1, patience); err == nil && s.ID.Number >= root.ReplayFrom {
					if _, err := reader.Rebuild(ctx, s.ID, cut[0], 0, patience); err == nil {
						s.Length = cut[0].End()
					}
				}
			}`,
	},
	{
		"a wiped disk that accepts a fenced writer",
		"internal/agent/repair/survey.go",
		"if learnt.Root.IsOpen() {",
		"learnt.Granted = format.Grant{}\n\tif learnt.Root.IsOpen() {",
	},
	{
		"a cleaner's copy that wins over a newer write",
		"internal/engine/volume/cleaning.go",
		"v.queue.overlay.Each(live.Start, live.End(),",
		"v.queue.overlay.Each(live.Start, live.Start,",
	},
	{
		"a segment freed under a snapshot",
		"internal/engine/index/root.go",
		"return seg.KeepTail || seg.Snapshots != 0",
		"return seg.KeepTail",
	},
}
