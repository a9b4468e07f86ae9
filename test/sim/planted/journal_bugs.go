package main

// journalBugs break one rule of the journal each.
var journalBugs = []bug{
	{
		name: "a flush that r journals acknowledge",
		file: "internal/engine/writeset/journal.go",
		old:  "e.holders.Len() > m.volume.Code.R {", planted: "e.holders.Len() >= m.volume.Code.R {",
	},
	{
		name: "an entry that is not synced",
		file: "internal/agent/journal/journal.go",
		old:  "if len(written) == 0 {", planted: "if true {",
	},
	{
		name: "a flush that overtakes a record",
		file: "internal/engine/volume/entries.go",
		old:  "for _, op := range t.pending {\n", planted: "for _, op := range t.pending {\nif op.record.sealed {\ncontinue\n}\n",
	},
	{
		name: "an entry that dies before its record is synced",
		file: "internal/engine/writeset/journal.go",
		old:  "return m.journal.Last.Next(), m.journal.Covered", planted: "return m.journal.Last.Next(), m.journal.Last",
	},
	{
		name: "a live entry that is overwritten",
		file: "internal/agent/journal/journal.go",
		old:  "if free++; f.used[page] {", planted: "if free++; false {",
	},
	{
		name: "a damaged entry taken for an absent one",
		file: "internal/agent/journal/load.go",
		old:  "found.damaged = append(found.damaged, p.id)", planted: "",
	},
	{
		name: "a torn entry taken for a damaged one",
		file: "internal/agent/journal/load.go",
		old:  "case foreign:\n\t\tcase bad:", planted: "case foreign, bad:",
		test: "TestATornEntryBlocksNothing",
	},
	{
		name: "a blank disk that vouches for the journal",
		file: "internal/agent/repair/survey.go",
		old:  "JournalLost: answers.Root.Format >= format.V2 &&", planted: "JournalLost: false &&",
		test: "TestABlankDiskIsNoWitnessOfTheJournal",
	},
	{
		name: "a restored disk whose entries nobody misses",
		file: "internal/quorum/quorum.go",
		old:  "notWhole = v.shortOfEntries(notWhole)", planted: "",
		test: "TestARestoredHolderKeepsTheVolumeFromBeingWhole",
	},
	{
		name: "a claim that does not freeze the journal",
		file: "internal/agent/shardstore/journal.go",
		old:  "if err := s.mayAppend(g, open); err != nil {", planted: "if err := s.mayAppend(g, open); err != nil && !errors.Is(err, ErrFrozen) {",
		test: "TestAClaimFreezesTheJournal",
	},
	{
		name: "a replacement that counts without taking over the entries",
		file: "internal/agent/repair/journal.go",
		old:  "ids := view.LiveEntries()", planted: "ids := view.LiveEntries()[:0]",
		test: "TestABlankDiskIsNoWitnessOfTheJournal",
	},
	{
		name: "an entry that an attach left out and that comes back",
		file: "internal/quorum/journal.go",
		old:  "if r == nil || !v.Root.TakesEntries() {", planted: "if r == nil {",
		test: "TestAnEntryThatAnAttachLeftOutNeverComesBack",
	},
	{
		name: "an entry that an attach keeps on one disk",
		file: "internal/engine/volume/attach.go",
		old:  "if len(found.entries) > 0 {", planted: "if false {",
		test: "TestAnEntryThatAnAttachKeptIsSpreadFirst",
	},
	{
		name: "a root that forgets entries which are not yet coded",
		file: "internal/engine/writeset/journal.go",
		old:  "j.Last.Epoch != m.epoch && !m.HasLiveEntries() {", planted: "j.Last.Epoch != m.epoch {",
	},
	{
		name: "an entry that is replayed over a newer record",
		file: "internal/engine/volume/entries.go",
		old:  "r.manifest.Covered, r.entryPages, t.pages, q.lastUsers = id,", planted: "_, r.entryPages, t.pages, q.lastUsers = id,",
	},
	{
		name: "a snapshot without the journal",
		file: "internal/engine/volume/roots.go",
		old:  "if err := v.drain(ctx); err != nil {\n\t\treturn err\n\t}\n\treturn v.explainLimit", planted: "if err := v.Flush(ctx); err != nil {\n\t\treturn err\n\t}\n\treturn v.explainLimit",
	},
	{
		name: "an export without the journal",
		file: "internal/engine/export/export.go",
		old:  "for _, e := range c.entries {", planted: "for _, e := range c.entries[:0] {",
		test: "TestASnapshotAndAnExportHaveWhatOnlyTheJournalHas",
	},
}
