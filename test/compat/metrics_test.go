package compat

import (
	"strings"
	"testing"
)

const samplePage = `# TYPE codedvolume_io_bytes_total counter
codedvolume_io_bytes_total{op="read",volume="data"} 5
# TYPE codedvolume_io_duration_seconds histogram
codedvolume_io_duration_seconds_bucket{le="0.5"} 1
codedvolume_io_duration_seconds_bucket{le="+Inf"} 1
codedvolume_io_duration_seconds_sum 0.1
codedvolume_io_duration_seconds_count 1
# TYPE go_threads gauge
go_threads 9
`

func TestTheMetricGuardTellsBreaksFromAdditions(t *testing.T) {
	read := func(page string) Metrics {
		m := Metrics{}
		return must(m, m.Add(page))(t)
	}
	for _, c := range []struct{ name, old, new, want string }{
		{"a metric renamed", "io_bytes_total", "bytes_total", "codedvolume_io_bytes_total: removed"},
		{"a type changed", "counter", "gauge", "type changed from COUNTER to GAUGE"},
		{"a label renamed", "volume=", "name=", "no series has the labels map[op:read volume:data]"},
		{"a label's value changed", `"read"`, `"get"`, "no series has the labels map[op:read volume:data]"},
		{"a bucket moved", `"0.5"`, `"0.4"`, "no series has the labels map[le:0.5]"},

		{"another sample", "} 5", "} 6", ""},
		{"a new label", "volume=", `disk="a",volume=`, ""},
		{"a new metric in place of a library's", "go_threads", "codedvolume_threads", ""},
	} {
		t.Run(c.name, func(t *testing.T) {
			expectBreak(t, MetricBreaks(read(samplePage), read(strings.ReplaceAll(samplePage, c.old, c.new))), c.want)
		})
	}
}
