package kubectl

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/codedvolume/codedvolume/internal/plain"
)

type checkName string

const (
	checkManager    checkName = "manager"
	checkController checkName = "csi-controller"
	checkPlugin     checkName = "csi-node"
	checkExec       checkName = "exec"
	checkClass      checkName = "class"
	checkVolumes    checkName = "volumes"
	checkEngines    checkName = "engines"
	checkBackups    checkName = "backups"
	checkDevices    checkName = "fuse+loop"
	checkNetwork    checkName = "network"
	checkAgent      checkName = "agent"
	checkSpace      checkName = "space"
)

type check struct {
	// Node is empty for a check of the whole installation.
	Node string `json:"node,omitempty"`
	// Path is set for a check of a disk other than the dataDir.
	Path    string    `json:"path,omitempty"`
	Name    checkName `json:"name"`
	OK      bool      `json:"ok"`
	Message string    `json:"message"`
	Remedy  string    `json:"remedy,omitempty"`
}

func passed(node string, name checkName, message string) check {
	return check{Node: node, Name: name, OK: true, Message: message}
}

func failed(node string, name checkName, f fault) check {
	return check{Node: node, Name: name, Message: f.message, Remedy: f.remedy}
}

// judged fails if there is a fault.
func judged(node string, name checkName, f fault, otherwise string) check {
	if f != (fault{}) {
		return failed(node, name, f)
	}
	return passed(node, name, otherwise)
}

// diagnose does no I/O. A check that cannot be made, because of another's failure, is left out.
func (in *installation) diagnose(nodes []string, whole bool) doctorReport {
	r := doctorReport{Checks: in.controlChecks()}
	if whole {
		r.Checks = slices.Concat(r.Checks, in.classChecks(), in.volumeChecks(), in.engineChecks(), in.backupChecks())
	}
	for _, node := range nodes {
		r.Checks = append(r.Checks, in.nodeChecks(node)...)
	}
	if in.leaderless {
		r.Notes = append(r.Notes, "No manager leads, so what it last reported of agents, space and volumes is not judged.")
	}
	if len(in.unread) > 0 {
		unread := slices.Compact(slices.Sorted(slices.Values(in.unread)))
		r.Notes = append(r.Notes, "Some checks were left out, since you may not read "+strings.Join(unread, ", ")+".")
	}
	return r
}

type doctorReport struct {
	Checks []check `json:"checks"`
	// Notes say what could not be checked.
	Notes []string `json:"notes,omitempty"`
}

func (r doctorReport) failures() []check {
	return slices.DeleteFunc(slices.Clone(r.Checks), func(c check) bool { return c.OK })
}

func (r doctorReport) text() string {
	var notes strings.Builder
	for _, note := range r.Notes {
		plain.Fprintf(&notes, "%s\n", note)
	}
	return paragraphs(r.table(), r.findings(), notes.String())
}

func (r doctorReport) table() string {
	columns := []checkName{checkPlugin, checkDevices, checkNetwork, checkAgent, checkSpace}
	rows := [][]string{{"NODE"}}
	for _, name := range columns {
		rows[0] = append(rows[0], strings.ToUpper(string(name)))
	}
	for _, c := range r.Checks {
		if c.Node == "" {
			continue
		}
		if rows[len(rows)-1][0] != c.Node {
			rows = append(rows, append([]string{c.Node}, slices.Repeat([]string{"-"}, len(columns))...))
		}
		// A node has a check for each of its disks.
		if verdict := &rows[len(rows)-1][1+slices.Index(columns, c.Name)]; !c.OK {
			*verdict = "FAILED"
		} else if *verdict == "-" {
			*verdict = "ok"
		}
	}
	return table(rows)
}

// findings gives one entry to all the checks that fail for the same reason.
func (r doctorReport) findings() string {
	var faults []fault
	nodes, names := map[fault][]string{}, map[fault][]string{}
	for _, c := range r.failures() {
		f := fault{c.Message, c.Remedy}
		if names[f] == nil {
			faults = append(faults, f)
		}
		nodes[f], names[f] = slices.Compact(append(nodes[f], c.Node)), slices.Compact(append(names[f], string(c.Name)))
	}
	var text strings.Builder
	for _, f := range faults {
		plain.Fprintf(&text, "%s: %s\n  remedy: %s\n", strings.TrimSpace(some(nodes[f])+" "+some(names[f])), f.message, f.remedy)
	}
	return cmp.Or(text.String(), fmt.Sprintf("All %d checks passed.\n", len(r.Checks)))
}
