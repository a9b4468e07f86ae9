package controllers

import (
	"cmp"
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
)

// A scrape holds all its series at once, and a volume has about forty. The library's own metrics would each have
// labels of their own, which would make a scrape the larger part of the manager's memory.

// volumeLabelNames has the further labels of each of volumeGauge's results. It is complete before main begins.
var volumeLabelNames = map[*prometheus.Desc][]string{}

func volumeGauge(name, help string, labels ...string) *prometheus.Desc {
	desc := prometheus.NewDesc("codedvolume_volume_"+name, help, append([]string{"namespace", "volume"}, labels...), nil)
	volumeLabelNames[desc] = labels
	return desc
}

// sharedGauge is a sample whose parts other samples may have too.
type sharedGauge struct {
	desc   *prometheus.Desc
	labels []*dto.LabelPair
	value  *dto.Gauge
}

// Desc implements prometheus.Metric.
func (g sharedGauge) Desc() *prometheus.Desc { return g.desc }

// Write implements prometheus.Metric.
func (g sharedGauge) Write(out *dto.Metric) error {
	out.Label, out.Gauge = g.labels, g.value
	return nil
}

// volumeSamples makes the volumes' samples of one scrape.
type volumeSamples struct {
	out    chan<- prometheus.Metric
	pairs  map[[2]string]*dto.LabelPair
	values map[int64]*dto.Gauge
}

func newVolumeSamples(out chan<- prometheus.Metric) *volumeSamples {
	return &volumeSamples{out: out, pairs: map[[2]string]*dto.LabelPair{}, values: map[int64]*dto.Gauge{}}
}

func (s *volumeSamples) pair(name, value string) *dto.LabelPair {
	key := [2]string{name, value}
	if s.pairs[key] == nil {
		s.pairs[key] = &dto.LabelPair{Name: new(name), Value: new(value)}
	}
	return s.pairs[key]
}

// of returns a function that sends a sample of one volume, given the values of its further labels.
func (s *volumeSamples) of(v volumeView) func(desc *prometheus.Desc, value int64, labels ...string) {
	own := []*dto.LabelPair{s.pair("namespace", v.Namespace), s.pair("volume", v.Name)}
	return func(desc *prometheus.Desc, value int64, labels ...string) {
		if s.values[value] == nil {
			s.values[value] = &dto.Gauge{Value: new(float64(value))}
		}
		sample := sharedGauge{desc, own, s.values[value]}
		if len(labels) > 0 {
			sample.labels = append(make([]*dto.LabelPair, 0, len(own)+len(labels)), own...)
			for i, name := range volumeLabelNames[desc] {
				sample.labels = append(sample.labels, s.pair(name, labels[i]))
			}
			slices.SortFunc(sample.labels, func(a, b *dto.LabelPair) int { return cmp.Compare(a.GetName(), b.GetName()) })
		}
		s.out <- sample
	}
}
