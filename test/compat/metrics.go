package compat

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
)

// metricPrefix tells the project's own metrics from those of its libraries.
const metricPrefix = "codedvolume_"

// Metrics are those that one part of the product serves, by name.
type Metrics map[string]*metric

type metric struct {
	kind dto.MetricType
	// series has each one's labels. A histogram's buckets and a summary's quantiles count as series.
	series []map[string]string
}

// Add takes in a page of /metrics. Replicas of one part may each add theirs.
func (m Metrics) Add(page string) error {
	parser := expfmt.NewTextParser(model.UTF8Validation)
	families, err := parser.TextToMetricFamilies(strings.NewReader(page))
	if err != nil {
		return err
	}
	for name, family := range families {
		if !strings.HasPrefix(name, metricPrefix) {
			continue
		}
		if m[name] == nil {
			m[name] = &metric{kind: family.GetType()}
		}
		for _, sample := range family.GetMetric() {
			m[name].series = append(m[name].series, seriesOf(sample)...)
		}
	}
	return nil
}

func seriesOf(sample *dto.Metric) []map[string]string {
	labels := map[string]string{}
	for _, pair := range sample.GetLabel() {
		labels[pair.GetName()] = pair.GetValue()
	}
	all := []map[string]string{labels}
	with := func(label string, value float64) {
		more := maps.Clone(labels)
		more[label] = fmt.Sprint(value)
		all = append(all, more)
	}
	for _, bucket := range sample.GetHistogram().GetBucket() {
		with(model.BucketLabel, bucket.GetUpperBound())
	}
	for _, quantile := range sample.GetSummary().GetQuantile() {
		with(model.QuantileLabel, quantile.GetQuantile())
	}
	return all
}

// MetricBreaks lists the changes that could leave a query with no answer. Both builds must have been
// scraped with the same volumes and nodes, since the values of labels are compared too.
func MetricBreaks(was, is Metrics) []Break {
	var b breaks
	for name, old := range inOrder(was) {
		now := is[name]
		if now == nil {
			b.add(name, "removed")
			continue
		}
		changed(&b, name, "type", old.kind, now.kind)
		for _, selector := range old.series {
			if !slices.ContainsFunc(now.series, func(labels map[string]string) bool { return selects(selector, labels) }) {
				b.add(name, fmt.Sprintf("no series has the labels %v", selector))
			}
		}
	}
	return b
}

func selects(selector, labels map[string]string) bool {
	for name, value := range selector {
		if labels[name] != value {
			return false
		}
	}
	return true
}
