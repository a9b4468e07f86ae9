package compat

import (
	"strings"
	"testing"
)

const volumeCRD = "crd/codedvolume.io_codedvolumes.yaml"

// inSpec and inField indent lines as the keys of a CodedVolume's spec, and as those of one of its fields.
func inSpec(lines ...string) string  { return indent(12, lines) }
func inField(lines ...string) string { return indent(16, lines) }

func indent(spaces int, lines []string) string {
	margin := "\n" + strings.Repeat(" ", spaces)
	return margin + strings.Join(lines, margin)
}

func TestTheCRDGuardTellsBreaksFromAdditions(t *testing.T) {
	lastField, rules := inSpec("required:", "- size"), inSpec("x-kubernetes-validations:")
	specEnd := lastField + inSpec("type: object") + rules
	newField := func(schema, rule string) string {
		return inSpec("  tier: "+schema) + specEnd + inSpec("- rule: '"+rule+"'")
	}
	const tierRule = "!has(self.tier) || self.k > 2"
	tryEdits(t, oldestRelease(t), chartDir, ReadCRDs, CRDBreaks, []edit{
		{"a field renamed", volumeCRD, " failureDomain:", " domain:", "spec.failureDomain: removed"},
		{"a field of a list's items renamed", volumeCRD, " offlineSince:", " since:", "status.shards[].offlineSince: removed"},
		{"a type changed", volumeCRD, inField("format: int32", "type: integer"), inField("format: int32", "type: string"), "spec.k: type integer removed"},
		{"a map's type changed", volumeCRD, inField("additionalProperties:", "  type: string"), inField("additionalProperties:", "  type: integer"), "nodeSelector.*: type string removed"},
		{"a format changed", volumeCRD, "format: int64", "format: int32", "format changed from int64 to int32"},
		{"a field required", volumeCRD, lastField, lastField + inSpec("- k"), "spec: required field k added"},
		{"an enum narrowed", volumeCRD, inField("- xfs"), "", `spec.fsType: enum value "xfs" removed`},
		{"an enum imposed", volumeCRD, "maxLength: 317", "enum: [zone]", "failureDomain: enum value limited to"},
		{"a bound lowered", volumeCRD, "maxLength: 317", "maxLength: 63", "failureDomain: maxLength narrowed to 63"},
		{"a bound imposed", volumeCRD, "maxLength: 317", "minLength: 1", "failureDomain: minLength narrowed to 1"},
		{"a pattern imposed", volumeCRD, "maxLength: 317", "pattern: ^z", "failureDomain: pattern changed"},
		{"a pattern changed", volumeCRD, "^[0-9a-f]{32}$", "^[0-9]{32}$", "snapshotID: pattern changed"},
		{"a rule changed", volumeCRD, "self.k <= 14", "self.k <= 10", "self.k <= 10"},
		{"a rule on an old field", volumeCRD, specEnd, newField("{type: string}", "!has(self.source) || self.k > 2"), "rule !has(self.source)"},
		{"a rule on a new field that every object gets", volumeCRD, specEnd, newField("{type: string, default: a}", tierRule), "rule " + tierRule},
		{"a default changed", volumeCRD, "default: 4", "default: 6", "spec.k: default changed from 4 to 6"},
		{"a default imposed", volumeCRD, "maxLength: 317", "default: zone", "failureDomain: default changed from none"},
		{"a list type changed", volumeCRD, "list-type: atomic", "list-type: set", "results: list type changed"},
		{"a version withdrawn", volumeCRD, "served: true", "served: false", "CodedVolume/v1alpha1: no longer served"},
		{"a resource renamed", volumeCRD, "name: codedvolumes.", "name: volumes.", "codedvolumes.codedvolume.io: removed"},
		{"a scope changed", volumeCRD, "scope: Namespaced", "scope: Cluster", "scope changed"},
		{"a short name changed", volumeCRD, "- cv\n", "- cvol\n", "short name cv removed"},
		{"a column renamed", volumeCRD, "name: Phase", "name: State", "column {Phase"},
		{"a selectable field changed", volumeCRD, "- jsonPath: .status.volumeID", "- jsonPath: .status.code", "selectable field"},
		{"the status subresource dropped", volumeCRD, "status: {}", "{}", "subresource status"},

		{"a new field with rules of its own", volumeCRD, specEnd, newField("{type: string, enum: [a], maxLength: 1}", tierRule), ""},
		{"an enum widened", volumeCRD, inField("- xfs"), inField("- xfs", "- btrfs"), ""},
		{"a bound raised", volumeCRD, "maxLength: 317", "maxLength: 400", ""},
		{"a field made optional", volumeCRD, lastField, "", ""},
		{"a rule dropped", volumeCRD, inField("x-kubernetes-validations:", "- message: k cannot be changed", "  rule: self == oldSelf"), "", ""},
		{"a message reworded", volumeCRD, "k cannot be changed", "k is fixed", ""},
	})
}

func TestAKeywordThatTheGuardDoesNotKnowIsRefused(t *testing.T) {
	root := edit{file: volumeCRD, old: "maxLength: 317", new: "multipleOf: 2"}.apply(t, oldestRelease(t), chartDir)
	if _, err := ReadCRDs(root); err == nil || !strings.Contains(err.Error(), "multipleOf") {
		t.Errorf("got %v", err)
	}
}

func TestTheChartGuardTellsBreaksFromAdditions(t *testing.T) {
	const values, schema = "values.yaml", "values.schema.json"
	tryEdits(t, oldestRelease(t), chartDir, ReadChart, ChartBreaks, []edit{
		{"a value renamed", values, "perNode: 2", "atOnce: 2", "values.repair.perNode: removed"},
		{"a default changed", values, "/var/lib/codedvolume", "/srv/codedvolume", "values.dataDir: default changed"},
		{"an empty map filled", values, "nodeSelector: {}", "nodeSelector: {disks: fast}", "values.agent.nodeSelector: default changed"},
		{"an image removed", values, "  resizer:", "  grower:", "values.sidecars.resizer: removed"},
		{"a property renamed", schema, `"perNode"`, `"atOnce"`, "schema.repair.perNode: removed"},
		{"a bound raised", schema, `"minimum": 0`, `"minimum": 1`, "schema.manager.replicas: minimum narrowed to 1"},
		{"one of two types dropped", schema, `"string",` + indent(14, []string{`"integer"`}), `"string"`, "parameters.*: type integer removed"},
		{"a shared definition narrowed", schema, `^/.*[^/]$`, `^/var/.*$`, "schema.kubeletDir: pattern changed"},
		{"an open object closed", schema, `"global": {`, `"global": {"additionalProperties": false,`, "schema.global.*: removed"},
		{"a key of an open object limited", schema, `"global": {`, `"global": {"properties": {"a": {"type": "string"}},`, "schema.global.a: type limited"},

		{"a new value", values, "perNode: 2", "perNode: 2\n  perDisk: 1", ""},
		{"a newer sidecar", values, "csi-resizer:v2.3.1", "csi-resizer:v3.0.0", ""},
		{"a new property", schema, `"perNode"`, `"perDisk": {"type": "integer", "minimum": 1}, "perNode"`, ""},
	})
}
