package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strconv"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/health"
	"github.com/codedvolume/codedvolume/internal/plain"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

func newStatusCommand() *cobra.Command {
	var (
		agents agentList
		output string
	)
	cmd := &cobra.Command{
		Use:   "status --agents A,B,... [NAME]",
		Short: "Show a volume's shards, or list the agents' volumes",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := checkOutput(output); err != nil {
				return err
			}
			out := cmd.OutOrStdout()
			if len(args) == 1 {
				v, err := agents.find(cmd.Context(), args[0])
				if err != nil {
					return err
				}
				v.noteLogs(cmd)
				report := v.report(agents.findLoss(cmd.Context(), v))
				if output == "json" {
					return printJSON(cmd, report)
				}
				return report.print(out)
			}

			s := agents.survey(cmd.Context(), survey.answered)
			if !s.answered() {
				return fmt.Errorf("no agent answers:%s", s.problems())
			}
			if problems := s.problems(); problems != "" {
				cmd.PrintErrf("some agents do not answer:%s\n", problems)
			}
			if troubles := s.troubles(); troubles != "" {
				cmd.PrintErrf("some agents report trouble:%s\n", troubles)
			}
			reports := []volumeReport{}
			for _, v := range s.volumes() {
				v.noteLogs(cmd)
				v = v.inShardOrder()
				reports = append(reports, v.report(agents.findLoss(cmd.Context(), v)))
			}
			if output == "json" {
				return printJSON(cmd, reports)
			}
			return printVolumes(out, reports...)
		},
	}
	agents.register(cmd)
	cmd.Flags().StringVarP(&output, "output", "o", "table", "table or json")
	return cmd
}

// noteLogs tells of the shards that a volume's report leaves out, and of a report that is not of its contents.
func (v found) noteLogs(cmd *cobra.Command) {
	if v.outdated != nil {
		notef(cmd, "volume %s: %v\n", v.Name, v.outdated)
	}
	for _, l := range v.others {
		role := "is left from before a change of code"
		if l.Revision > v.Revision {
			role = "is for a change of code, and has not taken over"
		}
		notef(cmd, "volume %s also has %d shards of %s in log %s, which %s\n", v.Name, len(l.holders()), describeCode(l.Code), l.ID.String(), role)
	}
}

// reportState is a shard's state as a person without a manager needs it. Nothing catches a shard up by
// itself, so one that is in reach and not whole is named by what is wrong with it, or by its repair.
type reportState string

const (
	stateReady      = reportState(health.Ready)
	stateOffline    = reportState(health.Offline)
	stateBlank      = reportState(health.Blank)
	stateRebuilding = reportState(health.Rebuilding)

	stateBehind  reportState = "Behind"
	stateDamaged reportState = "Damaged"
)

type volumeReport struct {
	Name          string        `json:"name"`
	ID            string        `json:"id"`
	LogID         string        `json:"logID,omitempty"`
	Code          string        `json:"code"`
	SizeBytes     int64         `json:"sizeBytes"`
	SectorSize    int           `json:"sectorSize"`
	Encrypted     bool          `json:"encrypted"`
	FormatVersion int           `json:"formatVersion"`
	Phase         health.Phase  `json:"phase"`
	ReadyShards   int           `json:"readyShards"`
	Writable      bool          `json:"writable"`
	Attached      bool          `json:"attached"`
	MayBeAttached bool          `json:"mayBeAttached,omitempty"`
	Shards        []shardReport `json:"shards"`
	// SnapshotBytes is before coding.
	SnapshotBytes int64 `json:"snapshotBytes,omitempty"`
	lossReport
}

type shardReport struct {
	Index        int           `json:"index"`
	Agent        string        `json:"agent"`
	State        reportState   `json:"state"`
	Trouble      agent.Fault   `json:"trouble,omitempty"`
	Message      string        `json:"message,omitempty"`
	StoredBytes  int64         `json:"storedBytes"`
	MissingBytes int64         `json:"missingBytes"`
	FreeBytes    int64         `json:"freeBytes"`
	LastRepair   *repairReport `json:"lastRepair,omitempty"`
}

type repairReport struct {
	Method           agent.RepairMethod `json:"method"`
	BytesRebuilt     int64              `json:"bytesRebuilt"`
	BytesTransferred int64              `json:"bytesTransferred"`
}

// inShardOrder puts each shard in its place, whatever the order of the list.
func (v found) inShardOrder() found {
	n := v.Code.K + v.Code.R
	ordered := found{Volume: v.Volume, survey: slices.Repeat(survey{{err: errNotListed}}, n), shards: make([]*agent.ShardStatus, n)}
	for i, a := range v.survey[:min(n, len(v.survey))] {
		// An agent that cannot say which shard it has is most likely listed in its place.
		if v.shards[i] == nil && (a.err != nil || a.status.ShardTroubles[v.ID.String()].Fault != "") {
			ordered.survey[i] = a
		}
	}
	for i, s := range v.shards {
		if s != nil && s.Shard < n && (ordered.shards[s.Shard] == nil || ordered.shards[s.Shard].Epoch < s.Epoch) {
			ordered.shards[s.Shard], ordered.survey[s.Shard] = s, v.survey[i]
		}
	}
	return ordered
}

func (v found) report(loss lossReport) volumeReport {
	assessed := v.assess()
	r := volumeReport{
		Name: v.Name, ID: format.Identity(v.Volume).String(), Code: describeCode(v.Code), SizeBytes: v.size(), FormatVersion: v.formatVersion(), SectorSize: format.SectorSize(v.Volume),
		Encrypted: v.Encrypted, ReadyShards: assessed.Ready(), Attached: v.attached(), MayBeAttached: v.engineUnheard(), lossReport: loss,
	}
	if v.Revision > 0 {
		r.LogID = v.ID.String()
	}
	r.SnapshotBytes, _ = agent.SnapshotSpace(assessed.Held)
	writers, repairing := assessed.Present(), false
	for index, state := range assessed.States {
		shard := reportShard(index, v.survey[index], v.shards[index], state)
		if s := assessed.Held[index]; s != nil && r.Attached && !s.Attached {
			shard.Message = unknownToEngine
			writers--
		}
		if trouble := assessed.Troubles[index]; trouble.Fault != "" {
			if shard.Message = trouble.Cause; trouble.Fault.Disables() {
				shard.State = stateOffline
			}
			shard.Trouble = trouble.Fault
		}
		repairing = repairing || shard.State == stateRebuilding
		r.Shards = append(r.Shards, shard)
	}
	r.Phase, r.Writable = assessed.Phase(repairing).WithLoss(!loss.intact()), assessed.Readable() && writers >= v.MinWriteShards
	return r
}

func reportShard(index int, a answer, s *agent.ShardStatus, state health.ShardState) shardReport {
	r := shardReport{Index: index, Agent: a.address, FreeBytes: a.status.FreeBytes}
	remedy := fmt.Sprintf("run `codedvolume repair --shard %d`", index)
	switch {
	case a.err != nil:
		r.State, r.Message = stateOffline, a.problem()
		return r
	case s == nil:
		r.State, r.Message = stateBlank, remedy
		return r
	case state == health.Ready:
		r.State = stateReady
	case s.Repair != nil && s.Repair.Running:
		r.State = stateRebuilding
	case s.DamagedSegments > 0:
		r.State, r.Message = stateDamaged, remedy
	default:
		r.State, r.Message = stateBehind, remedy
	}
	r.StoredBytes, r.MissingBytes = s.StoredBytes, s.MissingBytes
	if s.Repair != nil {
		if s.Repair.BytesRebuilt > 0 {
			r.LastRepair = &repairReport{s.Repair.Method, s.Repair.BytesRebuilt, s.Repair.BytesTransferred}
		}
		if r.State != stateReady {
			r.Message = cmp.Or(s.Repair.Error, r.Message)
		}
	}
	return r
}

func newTable(out io.Writer) *tabwriter.Writer { return tabwriter.NewWriter(out, 0, 0, 3, ' ', 0) }

func printVolumes(out io.Writer, reports ...volumeReport) error {
	table := newTable(out)
	heading := "NAME\tCODE\tSIZE\tPHASE\tSHARDS\tWRITABLE\tATTACHED\tID"
	anyEncrypted := slices.ContainsFunc(reports, func(r volumeReport) bool { return r.Encrypted })
	if anyEncrypted {
		heading += "\tENCRYPTED"
	}
	anySnapshotSpace := slices.ContainsFunc(reports, func(r volumeReport) bool { return r.SnapshotBytes > 0 })
	if anySnapshotSpace {
		heading += "\tSNAPSHOT-SPACE"
	}
	fmt.Fprintln(table, heading)
	for _, r := range reports {
		attached := strconv.FormatBool(r.Attached)
		if r.MayBeAttached {
			attached = "unknown"
		}
		plain.Fprintf(table, "%s\t%s\t%s\t%s\t%d/%d\t%t\t%s\t%s",
			cmp.Or(r.Name, `""`), r.Code, byteSize(r.SizeBytes), r.Phase, r.ReadyShards, len(r.Shards), r.Writable, attached, r.ID)
		if anyEncrypted {
			fmt.Fprintf(table, "\t%t", r.Encrypted)
		}
		if anySnapshotSpace {
			fmt.Fprintf(table, "\t%s", byteSize(r.SnapshotBytes))
		}
		fmt.Fprintln(table)
	}
	return table.Flush()
}

func (r volumeReport) print(out io.Writer) error {
	if err := printVolumes(out, r); err != nil {
		return err
	}
	table := newTable(out)
	fmt.Fprintln(table, "\nSHARD\tAGENT\tSTATE\tSTORED\tMISSING\tFREE\tNOTE")
	for _, s := range r.Shards {
		note := s.Message
		if last := s.LastRepair; last != nil && note == "" {
			note = fmt.Sprintf("%s rebuilt %s from %s of traffic", last.Method, byteSize(last.BytesRebuilt), byteSize(last.BytesTransferred))
		}
		if s.Trouble != "" {
			note = string(s.Trouble) + ": " + note
		}
		sizes := fmt.Sprintf("%s\t%s\t%s", byteSize(s.StoredBytes), byteSize(s.MissingBytes), byteSize(s.FreeBytes))
		if s.State == stateOffline {
			sizes = "-\t-\t-"
		}
		fmt.Fprintf(table, "%d\t%s\t%s\t%s\t%s\n", s.Index, plain.Text(cmp.Or(s.Agent, "-")), s.State, sizes, plain.Text(note))
	}
	err := table.Flush()
	r.lossReport.print(out)
	return err
}
