package compat

import (
	"encoding/json"
	"errors"
	"path/filepath"
	"regexp"
)

const chartDir = "charts/codedvolume"

// Chart is what a values file depends on: the defaults that it overrides, and the schema that it must pass.
type Chart struct {
	defaults literal
	schema   schema
}

// ReadChart reads the chart under root.
func ReadChart(root string) (*Chart, error) {
	var c Chart
	err := errors.Join(
		readYAML(filepath.Join(root, chartDir, "values.yaml"), &c.defaults),
		readYAML(filepath.Join(root, chartDir, "values.schema.json"), &c.schema),
	)
	return &c, errors.Join(err, c.schema.inlineDefinitions())
}

// ChartBreaks lists the changes that could make Helm refuse a values file, or install something else from it.
func ChartBreaks(was, is *Chart) []Break {
	var b breaks
	compareDefaults(&b, "values", was.defaults, is.defaults)
	compareSchemas(&b, "schema", &was.schema, &is.schema)
	return b
}

// imageVersion matches the values whose defaults an upgrade is meant to change.
var imageVersion = regexp.MustCompile(`^values\.(image\.tag|sidecars\.\w+\.image)$`)

// compareDefaults lets a group of values gain members. An empty map, such as a node selector, is one value.
func compareDefaults(b *breaks, where string, was, is literal) {
	var old, now map[string]literal
	switch {
	case is == "":
		b.add(where, "removed")
	case json.Unmarshal([]byte(was), &old) == nil && len(old) > 0 && json.Unmarshal([]byte(is), &now) == nil:
		for name, value := range inOrder(old) {
			compareDefaults(b, where+"."+name, value, now[name])
		}
	case !imageVersion.MatchString(where):
		changed(b, where, "default", was, is)
	}
}
