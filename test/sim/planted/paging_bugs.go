package main

// pagingStride gives, from seed 1, only seeds whose block map is paged.
const pagingStride = 19

// pagingBugs let the pages of the block map disagree with the log.
var pagingBugs = []bug{
	{
		name: "a replaced page freed before a checkpoint does without it",
		file: "internal/engine/index/root.go",
		old:  "x.inTail(seg) || seg.retained || seg.chained", planted: "x.inTail(seg) || seg.chained",
		stride: pagingStride,
	},
	{
		name: "a merge that forgets the writes which came meanwhile",
		file: "internal/engine/index/merge.go",
		old:  "x.refill(m.start, c, x.changesSince(m), at, m.maps)", planted: "x.refill(m.start, c, nil, at, m.maps)",
		stride: pagingStride,
	},
	{
		name: "a discard that lets its page show through",
		file: "internal/engine/index/chunk.go",
		old:  "if seg == x.void && !c.layered {", planted: "if seg == x.void {",
		stride: pagingStride,
	},
}
