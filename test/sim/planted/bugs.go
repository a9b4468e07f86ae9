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
		"internal/engine/volume/index.go",
		"seg.live == 0 && !x.inTail(seg))",
		"seg.live == 0 && (!x.inTail(seg) || seg.checkpointBytes == 0))",
	},
	{
		"a write set shrunk without being recorded",
		"internal/engine/volume/roots.go",
		"func (v *Volume) broken() bool {",
		`func (v *Volume) broken() bool {
			left := slices.DeleteFunc(slices.Clone(v.roots.writeSet), func(s *session) bool { return s.dead })
			if len(left) >= v.info.MinWriteShards && len(left) < len(v.roots.writeSet) {
				v.roots.writeSet = left
				v.advance()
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
		"internal/engine/volume/replay.go",
		"for _, s := range root.Sealed {",
		`for _, s := range root.Sealed {
			if s.KeepTail {
				if cut, err := reader.headers(ctx, s.ID, s.Length, s.Length+1, patience); err == nil && s.ID.Number >= root.ReplayFrom {
					if _, err := reader.rebuild(ctx, s.ID, cut[0], 0, patience); err == nil {
						s.Length = cut[0].End()
					}
				}
			}`,
	},
	{
		"a wiped disk that accepts a fenced writer",
		"pkg/agent/pass.go",
		"if learnt.Root.IsOpen() {",
		"learnt.Granted = format.Grant{}\n\tif learnt.Root.IsOpen() {",
	},
	{
		"a cleaner's copy that wins over a newer write",
		"internal/engine/volume/clean.go",
		"covered := false",
		"covered := true",
	},
	{
		"a segment freed under a snapshot",
		"internal/engine/volume/index.go",
		"return seg.KeepTail || seg.Snapshots != 0",
		"return seg.KeepTail",
	},
}
