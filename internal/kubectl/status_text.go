package kubectl

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	corev1 "k8s.io/api/core/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/plain"
)

// maxDetailed is the most volumes that get a map of their shards, and a line for each problem.
const maxDetailed = 10

func (r statusReport) text() string {
	note := ""
	if r.Note != "" {
		note = r.Note + "\n"
	}
	r.Volumes = slices.SortedStableFunc(slices.Values(r.Volumes), func(a, b volumeStatus) int {
		return cmp.Or(cmp.Compare(a.urgency(), b.urgency()), cmp.Compare(a.label(), b.label()))
	})
	switch total := len(r.Volumes) + len(r.Claims); {
	case total == 0 && r.selection.namespace == "":
		return paragraphs("There are no volumes.\n", r.spaceTable())
	case total == 0:
		return paragraphs(fmt.Sprintf("Namespace %s has no CodedVolumes, and no claims of them. To see every namespace, add -A.\n", r.selection.namespace), note)
	case total > maxDetailed:
		return paragraphs(r.summary(), r.problemsByKind(), r.volumeTable(), r.snapshotTable(), r.spaceTable(), r.oldEngines(), note)
	}
	return paragraphs(r.volumeTable(), r.shardMap(), r.snapshotTable(), r.spaceTable(), r.oldEngines(), r.problems(), note)
}

func (r statusReport) summary() string {
	var (
		phases []string
		counts = map[string]int{}
		bytes  int64
	)
	add := func(phase string, sizeBytes int64) {
		if counts[phase]++; counts[phase] == 1 {
			phases = append(phases, phase)
		}
		bytes += sizeBytes
	}
	for _, v := range r.Volumes {
		if v.unserved && v.Phase != v1alpha1.PhaseUnavailable {
			add("not ready", v.SizeBytes)
		} else {
			add(string(v.Phase), v.SizeBytes)
		}
	}
	for _, claim := range r.Claims {
		add(string(claim.Phase), claim.SizeBytes)
	}
	for i, phase := range phases {
		phases[i] = fmt.Sprint(counts[phase], " ", phase)
	}
	text := fmt.Sprintf("%d volumes of %s in all: %s.\n", len(r.Volumes)+len(r.Claims), size(bytes), strings.Join(phases, ", "))
	var down []string
	for _, node := range r.Nodes {
		if !node.Ready {
			down = append(down, node.Name)
		}
	}
	if len(down) > 0 {
		text += plain.Sprintf("Storage nodes that are not ready: %s. Run `kubectl coded doctor`.\n", some(down))
	}
	return text
}

// cut returns a table, without the rows that a brief report has no room for.
func (r statusReport) cut(heading []string, rows [][]string, noun string) string {
	if !r.brief || len(rows) <= maxRows {
		return table(append([][]string{heading}, rows...))
	}
	return table(append([][]string{heading}, rows[:maxRows]...)) + fmt.Sprintf("and %s, no worse than these: add --all\n", count(len(rows)-maxRows, "more "+noun))
}

func (r statusReport) volumeTable() string {
	var troubled, well [][]string
	for _, v := range r.Volumes {
		row := []string{v.label(), v.Code, size(v.SizeBytes), string(v.Phase), v.CanLose.text(), cmp.Or(v.AttachedNode, "-")}
		if v.Phase == v1alpha1.PhaseHealthy && len(v.Problems) == 0 {
			well = append(well, row)
		} else {
			troubled = append(troubled, row)
		}
	}
	for _, claim := range r.Claims {
		if claim.Phase == corev1.ClaimPending {
			troubled = append(troubled, []string{claim.label(), "-", size(claim.SizeBytes), string(claim.Phase), "-", "-"})
		} else {
			troubled = append(troubled, []string{claim.label(), "?", size(claim.SizeBytes), string(claim.Phase), "?", "?"})
		}
	}
	return r.cut([]string{"VOLUME", "CODE", "SIZE", "PHASE", "CAN LOSE", "ATTACHED"}, append(troubled, well...), "volume")
}

func (c claimStatus) label() string { return c.Namespace + "/" + c.Name }

func (r statusReport) problems() string {
	var text strings.Builder
	for _, v := range r.Volumes {
		for _, problem := range v.Problems {
			plain.Fprintf(&text, "%s: %s\n", v.label(), problem)
		}
		for _, lost := range v.LostRanges {
			plain.Fprintf(&text, "%s: lost: offset=%d length=%d\n", v.label(), lost.OffsetBytes, lost.LengthBytes)
		}
		if v.FormerClaim != "" {
			plain.Fprintf(&text, "%s: %s\n", v.label(), v.retained())
		}
		if own := v.Namespace + "/" + v.Name; r.selection.name != "" && own != v.label() {
			plain.Fprintf(&text, "%s is the claim of CodedVolume %s.\n", v.label(), own)
		}
	}
	for _, claim := range r.Claims {
		if claim.LatestEvent != "" {
			plain.Fprintf(&text, "%s: %s\n", claim.label(), claim.LatestEvent)
		}
	}
	return text.String()
}

func (s *volumeStatus) retained() string { return "it has outlived its claim, " + s.FormerClaim }

// problemsByKind gives the worst case of each kind of problem. One dead node gives most volumes the same.
func (r statusReport) problemsByKind() string {
	var kinds []string
	examples, counts := map[string]string{}, map[string]int{}
	add := func(kind, label, problem string) {
		if counts[kind]++; counts[kind] == 1 {
			kinds, examples[kind] = append(kinds, kind), plain.Sprintf("%s: %s\n", label, problem)
		}
	}
	for _, v := range r.Volumes {
		for i, problem := range v.Problems {
			add(v.kinds[i], v.label(), problem)
		}
		if v.FormerClaim != "" {
			add("retained", v.label(), v.retained())
		}
	}
	for _, claim := range r.Claims {
		if reason, _, ok := strings.Cut(claim.LatestEvent, ","); ok {
			add("claim"+reason, claim.label(), claim.LatestEvent)
		}
	}
	var text strings.Builder
	for _, kind := range kinds {
		text.WriteString(examples[kind])
		if counts[kind] > 1 {
			fmt.Fprintf(&text, "  and the like for %s\n", count(counts[kind]-1, "more volume"))
		}
	}
	return text.String()
}

// spaceTable has the nodes that are not ready first, and then the fullest.
func (r statusReport) spaceTable() string {
	if len(r.Nodes) == 0 {
		return ""
	}
	rank := func(n nodeSpace) int64 {
		if !n.Ready {
			return -1
		}
		return 100 * orZero(n.FreeBytes) / max(orZero(n.CapacityBytes), 1)
	}
	var (
		rows  [][]string
		total [3]int64
	)
	for _, n := range slices.SortedStableFunc(slices.Values(r.Nodes), func(a, b nodeSpace) int { return cmp.Compare(rank(a), rank(b)) }) {
		row := []string{n.Name, "yes", strconv.Itoa(int(n.Shards)), "-", "-", "-"}
		if !n.Ready {
			row[1] = "NO"
		}
		for i, bytes := range []*int64{n.FreeBytes, n.PromisedBytes, n.CapacityBytes} {
			if total[i] += orZero(bytes); bytes != nil {
				row[3+i] = size(*bytes)
			}
		}
		rows = append(rows, row)
	}
	return r.cut([]string{"NODE", "READY", "SHARDS", "FREE", "PROMISED", "CAPACITY"}, rows, "node") +
		fmt.Sprintf("In all, %s is free and %s is promised, of %s.\n", size(total[0]), size(total[1]), size(total[2]))
}

func (m *margin) text() string {
	switch {
	case m == nil:
		return "-"
	case m.AndRead < 0:
		return fmt.Sprintf("0 (needs %d back)", -m.AndRead)
	case m.AndWrite < 0:
		return fmt.Sprintf("%d (writes wait)", m.AndRead)
	}
	return fmt.Sprintf("%d (%d for writes)", m.AndRead, m.AndWrite)
}

// shardMap lists by node, since a column for each of many nodes or volumes would not fit.
func (r statusReport) shardMap() string {
	held := map[string][]string{}
	for _, v := range r.Volumes {
		for _, shard := range v.Shards {
			name := v.label() + "#" + strconv.Itoa(int(shard.Index))
			for _, node := range formerPlaces(shard) {
				held[node] = append(held[node], name+" (old copy)")
			}
			if m := shard.Move; m != nil && m.Stage != v1alpha1.MoveSwitching {
				target := placeName(m.Node, m.Path)
				held[target] = append(held[target], name+" (moving here)")
			}
			if t := shard.Trouble; t != nil && t.EndTime == nil {
				name += " (" + string(shard.State) + ", " + t.Reason + ")"
			} else if shard.State != v1alpha1.ShardReady {
				name += " (" + string(shard.State) + ")"
			}
			node := cmp.Or(placeName(shard.Node, shard.Path), "<none>")
			held[node] = append(held[node], name)
		}
	}
	if len(held) == 0 {
		return ""
	}
	const shardsPerRow = 4
	rows := [][]string{{"NODE", "SHARDS"}}
	for _, node := range slices.Sorted(maps.Keys(held)) {
		heading := node
		for shards := range slices.Chunk(held[node], shardsPerRow) {
			rows, heading = append(rows, []string{heading, strings.Join(shards, "  ")}), ""
		}
	}
	return table(rows)
}
