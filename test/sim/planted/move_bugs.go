package main

// moveStride gives, from seed 1, seeds that move shards by copying first.
const moveStride = 11

// moveBugs are planted in the moves that copy first.
var moveBugs = []bug{
	{
		name:    "a move that frees the older disk while it stands in",
		file:    "internal/manager/policy/retire.go",
		old:     " && shard.Transfer.Stage != Switching {",
		planted: " {",
		stride:  moveStride,
	},
	{
		name:    "a move that calls a volume Healthy whatever its older disk lacks",
		file:    "internal/manager/policy/transfer_switch.go",
		old:     "if old == nil || !old.StandsIn(a.Held) {",
		planted: "if old == nil {",
		test:    "TestAVolumeIsNotHealthyOnceItsEngineHasGoneOnWithoutEitherDisk",
	},
	{
		name:    "a move that claims its shard before the engine has the new address",
		file:    "internal/agent/repair/staging.go",
		old:     "progress.caughtUp && !source.Attached",
		planted: "progress.caughtUp && source != nil",
		test:    "TestWritesDoNotWaitForAKubeletThatIsSlowToTellOfASwitch",
	},
	{
		name:    "a move that lets the engine in before the new disk is whole",
		file:    "internal/agent/repair/takeover.go",
		old:     "case <-r.passed:",
		planted: "case <-r.enrolled:",
		test:    "TestAMoveStaysHealthyWhileItsTargetFetchesTheTail",
	},
	{
		name:    "a takeover that its older disk and k−1 others can miss",
		file:    "internal/agent/repair/survey.go",
		old:     " || p.order.TakeOver && answers.Voters.Len() <= volume.Code.R",
		planted: "",
		test:    "TestATakeOverIsNeverHiddenFromItsSourceAndKMinusOneOthers",
	},
	{
		name:    "a takeover that needs k others to the end",
		file:    "internal/agent/repair/inherit.go",
		old:     "if answers.Voters.Len() < volume.Code.K-1 ||",
		planted: "if !answers.Quorate() ||",
		test:    "TestAHealthyVolumeSurvivesTheLossOfROthersAtEachStepOfAMove",
	},
	{
		name:    "a move that cannot go back where k ≤ r",
		file:    "internal/manager/policy/fallback.go",
		old:     " || v.Shards[shard].Transfer.Stage == Switching",
		planted: "",
		test:    "TestAHealthyVolumeSurvivesTheLossOfROthersAtEachStepOfAMove",
	},
	{
		name:    "a move that a writer outruns",
		file:    "internal/agent/repair/staging.go",
		old:     "free := min(st.credit, bytes)",
		planted: "free := int64(0)",
		test:    "TestAWriterDoesNotOutrunACopy",
	},
	{
		name:    "a move that leaves its copy behind",
		file:    "internal/manager/policy/transfer.go",
		old:     "if !c.awaited[&copies[i]] {",
		planted: "if false {",
		stride:  moveStride,
	},
}
