package policy

import (
	"fmt"
	"slices"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/fit"
	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// The reasons why a change of code cannot begin, beside [fit.TooFewNodes].
const (
	AgentsTooOld       Reason = "AgentsTooOld"
	EngineTooOld       Reason = "EngineTooOld"
	TooManySnapshots   Reason = "TooManySnapshots"
	ContentsUnfinished Reason = "ContentsUnfinished"
	FormerLogInUse     Reason = "FormerLogInUse"
	NotWritable        Reason = "NotWritable"
	BeingDeleted       Reason = "Deleting"
	ShortOfSpace       Reason = "ShortOfSpace"
	GivenUp            Reason = "GivenUp"
)

// workingSnapshots is how many places an engine needs for snapshots of its own, while it fills another log.
const workingSnapshots = 2

// SnapshotLimit is the most snapshots that a volume may be given.
func SnapshotLimit(changingCode bool) int {
	if changingCode {
		return format.MaxSnapshots - workingSnapshots
	}
	return format.MaxSnapshots
}

// begin places a log of the wanted code, or says why not. The text goes into a status, so it holds nothing that
// changes with every write.
func (p *changePlanner) begin(in ChangeCase) {
	c, current := p.cluster, p.Current
	next := current.sibling(in.FreshID, max(current.Revision, p.last.To.Revision, p.highestLog().Revision)+1, p.wanted)
	if next.MinWriteShardsNamed = next.MinWriteShards != 0; !next.MinWriteShardsNamed {
		next.MinWriteShards = c.DefaultMinWriteShards(next)
	}
	// Garbage is not copied, and only snapshots make a volume hold more than its size.
	if next.UncopiedBytes = p.health.wholeBytes() * int64(current.K); !current.HasSnapshots {
		next.UncopiedBytes = min(next.UncopiedBytes, current.SizeBytes)
	}
	from, to := current.Code().beside(next.Code()), next.Code().beside(current.Code())
	reason, why := p.obstacle(in)
	if reason == "" {
		reason, why = c.placeBeside(next)
	}
	if reason != "" {
		p.Blocked, p.Reason = true, reason
		p.Message = fmt.Sprintf("the volume stays %s, and changes to %s by itself once it can: %s", from, to, why)
		return
	}
	p.Next, p.Withdraw, p.Create = next, false, true
	p.Events.Note("ChangingCode", "changing the code from %s to %s, with new shards on %v", from, to, next.Places())
	p.report(Assessment{})
}

func (p *changePlanner) obstacle(in ChangeCase) (Reason, string) {
	_, unfinished := agent.Contents(p.health.Held)
	switch limit := SnapshotLimit(true); {
	case p.Current.Deleting:
		return BeingDeleted, "it is being deleted"
	case p.Former != nil:
		return FormerLogInUse, in.Reader + " still reads the shards that the last change left"
	case in.AwaitsContents || unfinished:
		return ContentsUnfinished, "its filesystem, its copy or its restore has yet to be finished"
	case !p.health.Writable():
		return NotWritable, "too few of its shards are in reach for it to be written"
	case in.Snapshots > limit:
		return TooManySnapshots, fmt.Sprintf("it has %d snapshots, and may have %d during a change: delete %d", in.Snapshots, limit, in.Snapshots-limit)
	case p.fullDisk(p.Current) != "":
		return ShortOfSpace, fmt.Sprintf("the disk on node %s is full, and a change keeps what is overwritten: free some space", p.fullDisk(p.Current))
	case p.resting():
		return GivenUp, fmt.Sprintf("the engine gave up the last try, since %s, and the next follows %v after that", p.givenUp(), p.rest())
	}
	return p.formatObstacle(in.Engine)
}

// formatObstacle says what keeps the current log from format version 2, which has the record of a change. A new
// engine raises the version once it has heard that every agent knows it.
func (p *changePlanner) formatObstacle(engine *Engine) (Reason, string) {
	if agent.RecordsChanges(p.health.Held) {
		return "", ""
	}
	for i, held := range p.health.Held {
		switch place := p.Current.Shards[i].Place; {
		case held == nil:
			return ShardAway, fmt.Sprintf("its format version must first be raised, which needs shard %d on node %q", i, place)
		case tooOld(held):
			return AgentsTooOld, fmt.Sprintf(
				"the agent on node %s does not store format version %d: let the agents' upgrade finish, and raise the chart's maxFormatVersion", place, format.V2)
		}
	}
	switch {
	case engine == nil:
		return "", ""
	case !engine.Served || engine.Background:
		return Attaching, "its engine has yet to raise the format version"
	}
	return EngineTooOld, fmt.Sprintf("its engine on node %s has not raised the format version, as one of release 0.1.0 cannot: restart the pod that uses the volume", engine.Node)
}

func tooOld(s *agent.ShardStatus) bool { return s.KnownFormatVersion() < int(format.V2) }

// placeBeside gives a later log its nodes, which may be those of the log before it. Their space is still promised
// to that one, so both must fit.
func (c *Cluster) placeBeside(next *Volume) (Reason, string) {
	request := c.placementRequest(next, next.SizeBytes)
	request.StoredBytes = next.shardBytes(next.UncopiedBytes)
	for _, place := range c.places {
		if c.Survey.Answers(place) && slices.ContainsFunc(c.Survey[place].Status.Shards, func(s agent.ShardStatus) bool { return tooOld(&s) }) {
			request.Avoid = append(request.Avoid, place)
		}
	}
	places, err := c.space.choose(request, next.K+next.R)
	switch {
	case err != nil && len(request.Avoid) > 0:
		return AgentsTooOld, fmt.Sprintf("the agent on node %s does not store format version %d, and without such nodes the new code %v", request.Avoid[0], format.V2, err)
	case err != nil:
		return fit.TooFewNodes, fmt.Sprintf("beside the present shards, the new code %v", err)
	}
	for _, place := range places {
		next.Shards = append(next.Shards, Shard{Place: place, State: health.Pending})
	}
	return "", ""
}
