package writeset

import (
	"strings"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/quorum"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

const all = format.ShardSet(0b111111)

// rig drives the machine of a 4+2 volume that needs five shards to write.
type rig struct {
	*testing.T
	*Machine
	now    time.Time
	unsent Unsent
}

func reportOf(shard int, generation uint64, known format.Version) *quorum.Report {
	self, claims := format.Member{Disk: format.DiskID{byte(shard + 1)}, Generation: generation}, make([]format.Member, 6)
	claims[shard] = self
	return &quorum.Report{State: format.State{Self: self, Claims: claims}, KnownFormat: known}
}

// newRig has agents connect that know these versions, by shard.
func newRig(t *testing.T, stored format.Version, known ...format.Version) *rig {
	volume := format.Volume{Name: "data", Code: msrcode.Params{K: 4, R: 2}, MinWriteShards: 5}
	r := &rig{T: t, now: time.Unix(1000, 0), Machine: New(Config{Volume: volume, Epoch: 7, Claims: make([]format.Member, 6), Format: stored, NextSegment: 1})}
	for shard, version := range known {
		r.Connected(r.now, shard, reportOf(shard, 0, version))
	}
	return r
}

// writing returns a machine whose first root is committed on all six.
func writing(t *testing.T) *rig {
	r := newRig(t, format.V1, 1, 1, 1, 1, 1, 1)
	r.root(all)
	return r
}

func expect[A Action](r *rig) A {
	r.Helper()
	got := r.Next(r.now, r.unsent, 1<<20)
	a, ok := got.(A)
	if !ok {
		r.Fatalf("got %T%+v, want %T", got, got, a)
	}
	return a
}

func (r *rig) answer(shards format.ShardSet, ticket Ticket) (synced int) {
	for _, shard := range shards.List() {
		synced += r.Answered(r.now, shard, Answer{Ticket: ticket}).Synced
	}
	return synced
}

// root expects a root with these members, and commits it.
func (r *rig) root(members format.ShardSet) (Propose, Commit) {
	r.Helper()
	p := expect[Propose](r)
	if p.To != members || p.Root.WriteSet != members {
		r.Fatalf("the root goes to %v and names %v, want %v", p.To.List(), p.Root.WriteSet.List(), members.List())
	}
	expect[Wait](r)
	r.answer(members, p.Ticket)
	return p, expect[Commit](r)
}

func (r *rig) send() Request {
	r.Helper()
	r.unsent = Unsent{Exists: true, Sealed: true, PayloadBytes: 4096}
	a := expect[Append](r)
	r.unsent = Unsent{}
	return r.Appending(r.now, a.Offset+1000, 4096)
}

func TestARecordIsSyncedOnlyWhenEveryMemberHasAnswered(t *testing.T) {
	r := writing(t)
	first, second := r.send(), r.send()
	if synced := r.answer(0b011111, second.Ticket); synced != 0 {
		t.Errorf("five of six answers synced %d records", synced)
	}
	if one, two := r.answer(0b100000, first.Ticket), r.answer(0b100000, second.Ticket); one != 1 || two != 1 {
		t.Errorf("the last member's answers synced %d and %d records", one, two)
	}
}

func TestARefusalOfAFrozenSegmentSyncsNothing(t *testing.T) {
	r := writing(t)
	sent := r.send()
	r.answer(0b011111, sent.Ticket)
	if synced := r.Answered(r.now, 5, Answer{Ticket: sent.Ticket, FrozenSegment: 1}).Synced; synced != 0 {
		t.Errorf("it synced %d records", synced)
	}
	if p, _ := r.root(all); p.Root.Open.Number != 2 {
		t.Errorf("the next root opens %v", p.Root.Open)
	}
}

func TestFlushesThatComeMeanwhileShareARecord(t *testing.T) {
	r := writing(t)
	sent := r.send()
	r.unsent = Unsent{Exists: true, Urgent: true, Opened: r.now}
	if wait := expect[Wait](r); !wait.Until.Equal(r.now.Add(WritebackDelay)) {
		t.Errorf("it waits until %v", wait.Until)
	}
	r.answer(all, sent.Ticket)
	expect[Seal](r)
}

func TestALateMemberIsDroppedOnlyIfItCanBeSpared(t *testing.T) {
	r := writing(t)
	r.answer(0b011111, r.send().Ticket)
	r.now = expect[Wait](r).Until
	if drop := expect[Drop](r); drop.Shards != 0b100000 {
		t.Fatalf("it drops %v", drop.Shards.List())
	}
	r.root(0b011111)

	r.answer(0b001111, r.send().Ticket)
	start := r.now
	r.now = r.now.Add(MemberTimeout)
	if wait := expect[Wait](r); !wait.Until.Equal(start.Add(StreamTimeout)) || !strings.Contains(r.Waiting(r.now), "shard 4 has not synced") {
		t.Errorf("it waits until %v, and says %q", wait.Until, r.Waiting(r.now))
	}
}

func TestWritesWaitBelowMinWriteShards(t *testing.T) {
	r := writing(t)
	r.Lost(r.now, 0, Unreachable, "gone")
	r.Lost(r.now, 1, Unreachable, "gone")
	if expect[Wait](r); r.Members() != 0 || !strings.Contains(r.Waiting(r.now), "and 4 answer; shard 0: gone; shard 1: gone") {
		t.Errorf("members %v, and it says %q", r.Members().List(), r.Waiting(r.now))
	}
	r.Connected(r.now, 1, reportOf(1, 0, format.V1))
	if _, c := r.root(0b111110); !c.Changed || r.Waiting(r.now) != "" {
		t.Errorf("the commit is %+v, and it says %q", c, r.Waiting(r.now))
	}
}

func TestTheFirstRootOnKShardsOpensAndFreesNothing(t *testing.T) {
	r := newRig(t, format.V1, 1, 1, 1, 1)
	if p, c := r.root(0b1111); p.Root.IsOpen() || c.Collect.To != 0 {
		t.Errorf("the root is %+v, and its commit %+v", p, c)
	}
	expect[Wait](r)
}

func TestAMemberThatReconnectsDuringARootDoesNotCommitIt(t *testing.T) {
	r := writing(t)
	r.WantRoot()
	p := expect[Propose](r)
	r.Lost(r.now, 0, Unreachable, "gone")
	r.Connected(r.now, 0, reportOf(0, 0, format.V1))
	r.answer(all, p.Ticket)
	if next, _ := r.root(all); next.Root.Version.Sequence != p.Root.Version.Sequence+1 {
		t.Errorf("root %v follows root %v", next.Root.Version, p.Root.Version)
	}
}

func TestAHandoverKeepsTheWriteSetWholeForAWhile(t *testing.T) {
	for _, arrives := range []bool{true, false} {
		r := writing(t)
		r.Readdressed(r.now, 2, true, "it has not answered yet")
		wait := expect[Wait](r)
		if arrives {
			r.Connected(r.now, 2, reportOf(2, 1, format.V1))
			r.root(all)
		} else {
			r.now = wait.Until
			r.root(0b111011)
		}
	}
}

func TestConfirmationNeedsMoreThanRFreshAnswers(t *testing.T) {
	r := writing(t)
	fresh := r.NextTicket()
	confirmed, ask := r.Confirm(r.now, fresh)
	if confirmed || ask.To != all {
		t.Fatalf("confirmed=%t, and it asks %v", confirmed, ask.To.List())
	}
	r.answer(0b11, ask.Ticket)
	if confirmed, again := r.Confirm(r.now, fresh); confirmed || again.To != 0 {
		t.Fatalf("with two answers confirmed=%t, and it asks %v", confirmed, again.To.List())
	}
	r.answer(0b100, ask.Ticket)
	if confirmed, _ := r.Confirm(r.now, fresh); !confirmed {
		t.Error("three answers do not confirm")
	}
}

func TestCloseWaitsForItsRootAndForTheAgentsToHearOfIt(t *testing.T) {
	r := writing(t)
	r.Close()
	p, c := r.root(all)
	if p.Root.IsOpen() || c.Collect.Ticket == 0 {
		t.Fatalf("the root is %+v, and its commit %+v", p, c)
	}
	expect[Wait](r)
	r.answer(all, c.Collect.Ticket)
	expect[Stop](r)
}

func TestAFullDiskCountsWhileARootIsUnderWay(t *testing.T) {
	r := writing(t)
	r.WantRoot()
	expect[Propose](r)
	for _, want := range []Space{Ample, Low, Exhausted} {
		r.Inspected(3, reportOf(3, 0, format.V1), want)
		if got, shard := r.Space(); got != want || want != Ample && shard != 3 {
			t.Errorf("got %v on shard %d, want %v", got, shard, want)
		}
	}
}

func TestTheFormatRisesOnlyWhenEveryAgentKnowsIt(t *testing.T) {
	for name, c := range map[string]struct {
		stored       format.Version
		known        []format.Version
		members      format.ShardSet
		want, raised format.Version
	}{
		"all know it":               {1, []format.Version{2, 2, 2, 2, 2, 2}, all, 2, 2},
		"all know a later one":      {1, []format.Version{9, 9, 9, 9, 9, 9}, all, format.Newest, format.Newest},
		"one is old":                {1, []format.Version{2, 2, 2, 1, 2, 2}, all, 1, 0},
		"one is out of reach":       {1, []format.Version{2, 2, 2, 2, 2}, 0b011111, 1, 0},
		"it never falls for an old": {2, []format.Version{1, 2, 2, 2, 2, 2}, 0b111110, 2, 0},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, c.stored, c.known...)
			if p, commit := r.root(c.members); p.Root.Format != c.want || commit.Raised != c.raised || r.Format() != c.want {
				t.Errorf("the root has version %d, and raises to %d", p.Root.Format, commit.Raised)
			}
		})
	}
}

func TestARiseThatFailsIsTakenBack(t *testing.T) {
	r := newRig(t, format.V1, 2, 2, 2, 2, 2, 2)
	p := expect[Propose](r)
	r.answer(0b011111, p.Ticket)
	r.Lost(r.now, 5, Unreachable, "gone")
	r.Connected(r.now, 5, reportOf(5, 0, format.V1))
	if p, _ := r.root(all); p.Root.Format != format.V1 {
		t.Errorf("the next root has version %d", p.Root.Format)
	}
}
