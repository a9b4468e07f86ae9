package main

// changeBugs break one rule each of a change of code.
var changeBugs = []bug{
	{
		name: "a switch without the last writes",
		file: "internal/engine/recode/finish.go",
		old:  "_, err := c.mirror(ctx, false)", planted: "var err error",
		test: "TestASwitchHasTheLastWrite",
	},
	{
		name: "a switch that holds no writes",
		file: "internal/engine/recode/gate.go",
		old:  "if g.held {", planted: "if g.held && !op.slowable {",
		stride: changeStride,
	},
	{
		name: "a switch before the new log is durable",
		file: "internal/engine/recode/finish.go",
		old:  "err = c.to.ProveWritable(ctx)\n", planted: "",
		test: "TestASwitchHasTheLastWrite",
	},
	{
		name: "a switch that the old log does not record",
		file: "internal/engine/recode/finish.go",
		old:  "State: format.ChangeSwitched, To", planted: "State: format.ChangeFilling, To",
		stride: changeStride,
	},
	{
		name: "a flush that the old log answers during a switch",
		file: "internal/engine/recode/io.go",
		old:  "if err := l.Flush(ctx); !l.leaving.Load() {", planted: "if err := l.Flush(ctx); true {",
		test: "TestAnOldWriterCannotFlushBesideASwitch",
	},
	{
		name: "a switch to a log that keeps writes which the old one lost",
		file: "internal/engine/recode/fill.go",
		old:  "blocks.Merge(strayed)", planted: "_ = strayed",
		test: "TestWritesThatOnlyTheNewLogHasDoNotComeBack",
	},
	{
		name: "a switch without the user's snapshots",
		file: "internal/engine/volume/change.go",
		old:  "return !s.ID.Working() && !o.has(s) }", planted: "return false }",
		stride: changeStride,
	},
	{
		name: "a manager that frees the new log before the switch is ruled out",
		file: "internal/manager/policy/change.go",
		old:  "if p.Next != nil && rulesOut(p.last, p.Next.ID, p.Next.Revision) {", planted: "if p.Next != nil && (p.Withdraw || rulesOut(p.last, p.Next.ID, p.Next.Revision)) {",
		stride: changeStride,
	},
	{
		name: "a restored manager that misses the switch",
		file: "internal/manager/policy/logs.go",
		old:  "if !found || latest.Revision <= old.Revision {", planted: "if !found || latest.Revision <= old.Revision || logs.Next == nil {",
		test: "TestTheManagerFindsTheVolumeFromEachBackup",
	},
}
