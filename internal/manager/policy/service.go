package policy

import (
	"fmt"
	"slices"
	"strings"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/manager/health"
)

// The reasons for which a consumer's I/O is not served, beyond the state of the shards.
const (
	Attaching          Reason = "Attaching"
	EngineCutOff       Reason = "EngineCutOff"
	EngineHung         Reason = "EngineHung"
	EngineRestarting   Reason = "EngineRestarting"
	IOWaits            Reason = "IOWaits"
	FilesystemFailed   Reason = "FilesystemFailed"
	FilesystemDamaged  Reason = "FilesystemDamaged"
	CheckingFilesystem Reason = "CheckingFilesystem"
	MountFailed        Reason = "MountFailed"
	PodStranded        Reason = "PodStranded"
)

// FaultReasons lists all that [Diagnose] gives.
func FaultReasons() []Reason {
	return []Reason{
		Attaching, EngineCutOff, EngineHung, EngineRestarting, IOWaits,
		FilesystemFailed, FilesystemDamaged, CheckingFilesystem, MountFailed, PodStranded,
	}
}

// ServiceCase is what is known of the way from a volume's consumer to its shards. There are two witnesses,
// and neither needs the engine's own network: the engine's node, and the agents.
type ServiceCase struct {
	// Requested is set if a consumer asks for the volume.
	Requested bool
	// Engine is nil if the record names none.
	Engine *Engine
	// Running is set once the engine's process has started, and MinEpoch is the least that it may take.
	Running  bool
	MinEpoch uint64
	// Refusal is why the engine cannot be started, or nil.
	Refusal error
	// NodeAnswers is set if the engine's node is in reach. Report is its word on the engine, or nil.
	NodeAnswers bool
	Report      *handoff.Report
	Health      Assessment
	// Nodes goes by shard.
	Nodes []string
	// CheckFilesystem is set if the filesystem has failed, and has not been seen mounted since.
	CheckFilesystem bool
	// Stranded names the pods that hold the mount of an earlier engine.
	Stranded []string
}

// Fault is why a consumer's I/O is not served. The zero value is none.
type Fault struct {
	Reason  Reason
	Message string
	// Curable is set if a new engine can help.
	Curable bool
}

// Diagnose finds what keeps I/O from being served. Nothing is curable while the shards themselves could
// not take writes, or without the word of the node that a new engine would run on.
func Diagnose(c ServiceCase) Fault {
	var fault Fault
	if c.Engine == nil || !c.Engine.Served {
		fault = c.attachFault()
	} else if fault = c.engineFault(); fault.Reason == "" && c.Requested {
		fault = c.mountFault()
	}
	fault.Curable = fault.Curable && c.NodeAnswers && c.Health.Writable()
	return fault
}

func (c ServiceCase) attachFault() Fault {
	switch {
	case c.Engine != nil && c.Running && c.Health.Epoch() < c.MinEpoch:
		return Fault{Attaching, fmt.Sprintf("the engine on node %s has started, and has not reached enough agents to attach", c.Engine.Node), true}
	case c.Requested && c.Refusal != nil:
		return Fault{Reason: Attaching, Message: "a pod waits for the volume's engine, which cannot start: " + c.Refusal.Error()}
	case c.Requested:
		return Fault{Reason: Attaching, Message: "a pod waits for the volume's engine to start"}
	}
	return Fault{}
}

func (c ServiceCase) engineFault() Fault {
	var report handoff.Report
	if c.Report != nil {
		report = *c.Report
	}
	engine, apart, waiting := "the engine on node "+c.Engine.Node, c.Apart(), report.Health.Waiting
	switch {
	case c.Engine.State == EngineResuming:
		return Fault{EngineRestarting, engine + " is restarting: I/O waits, and goes on by itself", true}
	case report.Health.Resuming:
		return Fault{EngineRestarting, engine + " is restarting, and says: " + waiting, true}
	case report.Unresponsive && waiting != "":
		return Fault{EngineHung, engine + " does not answer the kernel, and last said: " + waiting, true}
	case report.Unresponsive:
		return Fault{EngineHung, engine + " does not answer the kernel: its process is stopped or stuck", true}
	case len(apart) > 0 && !c.without(apart).Writable():
		return c.cutFault(&report, apart)
	case waiting != "":
		return Fault{Reason: IOWaits, Message: engine + " says: " + waiting}
	case report.Stalled:
		return Fault{EngineHung, engine + " finishes none of its device's requests, and waits for no agent", true}
	}
	return Fault{}
}

func (c ServiceCase) cutFault(report *handoff.Report, apart []int) Fault {
	fault := Fault{Reason: EngineCutOff, Message: c.DescribeApart(apart)}
	beyondNode := slices.DeleteFunc(slices.Clone(apart), func(shard int) bool { return slices.Contains(report.NodeReaches, shard) })
	if c.linksKnown() && !c.without(beyondNode).Writable() {
		fault.Message += "; its node cannot connect to enough of them either, so mend the network, or move the pod"
	} else {
		fault.Curable = report.Health.Waiting != "" || report.Stalled
	}
	if report.Health.Waiting != "" {
		fault.Message += "; it says: " + report.Health.Waiting
	}
	return fault
}

func (c ServiceCase) mountFault() Fault {
	if c.Report != nil {
		switch filesystem, where := c.Report.Filesystem, "on node "+c.Engine.Node; filesystem.State {
		case handoff.Failed:
			return Fault{FilesystemFailed, fmt.Sprintf("the filesystem has failed %s: %s", where, filesystem.Detail), true}
		case handoff.Damaged:
			return Fault{Reason: FilesystemDamaged, Message: where + ", " + filesystem.Detail}
		case handoff.Unmountable:
			return Fault{Reason: MountFailed, Message: fmt.Sprintf("the filesystem cannot be mounted %s: %s", where, filesystem.Detail)}
		case handoff.NotMounted, handoff.Mounted:
		}
	}
	switch {
	case c.CheckFilesystem:
		return Fault{Reason: CheckingFilesystem, Message: "the filesystem has failed, and has yet to be checked and mounted again"}
	case len(c.Stranded) > 0:
		return Fault{Reason: PodStranded, Message: fmt.Sprintf(
			"the mount of pod %s died with an earlier engine: delete the pod and create it again", strings.Join(c.Stranded, ", "))}
	}
	return Fault{}
}

// MustCheckFilesystem says whether the next mount needs a full check, given whether it did so far.
func MustCheckFilesystem(before bool, report *handoff.Report) bool {
	if report == nil {
		return before
	}
	state := report.Filesystem.State
	return state == handoff.Failed || state == handoff.Damaged || before && state != handoff.Mounted
}

// linksKnown reports whether the engine's own word on its links can be had.
func (c ServiceCase) linksKnown() bool {
	return c.Report != nil && !c.Report.Unresponsive && len(c.Report.Health.Links) == len(c.Health.Held)
}

// Linked reports whether there is an engine that ought to be connected to the agents.
func (c ServiceCase) Linked() bool {
	return c.Engine != nil && c.Engine.Served && c.Engine.State != EngineResuming && (c.Report == nil || !c.Report.Health.Resuming)
}

// Apart lists the shards that the manager reaches and a serving engine does not. The agents' word is the
// second best, since one whose disk fails every write has no stream either.
func (c ServiceCase) Apart() (shards []int) {
	if !c.Linked() {
		return nil
	}
	for shard, held := range c.Health.Held {
		if held == nil {
			continue
		}
		connected := held.Attached
		if c.linksKnown() {
			connected = c.Report.Health.Links[shard].Connected
		}
		if !connected {
			shards = append(shards, shard)
		}
	}
	return shards
}

// DescribeApart puts a result of Apart into words.
func (c ServiceCase) DescribeApart(shards []int) string {
	names := make([]string, len(shards))
	for i, shard := range shards {
		names[i] = fmt.Sprintf("shard %d on %s", shard, c.Nodes[shard])
	}
	return fmt.Sprintf("the engine on node %s is not connected to %s", c.Engine.Node, strings.Join(names, ", "))
}

// without returns the shards as they look to one who cannot reach some.
func (c ServiceCase) without(shards []int) health.Shards {
	rest := c.Health.Shards
	rest.States = slices.Clone(rest.States)
	for _, shard := range shards {
		rest.States[shard] = health.Offline
	}
	return rest
}
