package controllers

import (
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

func diskGauge(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("codedvolume_disk_"+name, help, append([]string{"node", "path"}, labels...), nil)
}

var (
	nodeUp          = nodeGauge("up", "1 if any of the node's agents answers.")
	nodeCapacity    = nodeGauge("capacity_bytes", "The size of the filesystems that hold the node's disks, less what is kept free for others.")
	nodeFree        = nodeGauge("free_bytes", "The space left on those filesystems, less the same.")
	nodePromised    = nodeGauge("promised_bytes", "The sum of size/k over the node's shards.")
	nodeDiskTrouble = prometheus.NewDesc("codedvolume_node_disk_trouble", "1 for what is wrong with any of the node's disks, and 0 for the other reasons.", []string{"node", "reason"}, nil)

	diskUp       = diskGauge("up", "1 if the disk's agent answers.")
	diskCapacity = diskGauge("capacity_bytes", "The size of the disk's filesystem, less what is kept free for others.")
	diskFree     = diskGauge("free_bytes", "The space left on that filesystem, less the same.")
	diskPromised = diskGauge("promised_bytes", "The sum of size/k over the disk's shards.")
	diskShards   = diskGauge("shards", "The shards that are placed on the disk, former copies included.")
	diskTrouble  = diskGauge("trouble", "1 for what is wrong with the disk, and 0 for the other reasons.", "reason")

	diskGauges = []*prometheus.Desc{
		nodeUp, nodeCapacity, nodeFree, nodePromised, nodeDiskTrouble, diskUp, diskCapacity, diskFree, diskPromised, diskShards, diskTrouble,
	}
	diskFaults = []agent.Fault{agent.DiskMissing, agent.DiskHung, agent.DiskReadOnly, agent.DiskFailing, agent.DiskErrors, policy.DiskCloned}
)

func collectNode(out chan<- prometheus.Metric, view *fleetView, name string) {
	gauge := func(desc *prometheus.Desc, value int64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(value), append([]string{name}, labels...)...)
	}
	var (
		up, promised  int64
		faults        []agent.Fault
		well, sick    []policy.Place
		shown, survey = map[string]bool{}, view.Survey
	)
	for _, disk := range view.nodes[name].disks {
		place, path, fault := disk.place, disk.spec.Path, survey.DiskTrouble(disk.place).Fault
		answers := oneIf(survey.Answers(place) || fault != "")
		up, promised, faults = max(up, answers), promised+view.PromisedBytes(place), append(faults, fault)
		if survey.Answers(place) && fault == "" {
			well = append(well, place)
		} else if survey.Answers(place) {
			sick = append(sick, place)
		}
		// Two have one path for a while, if the chart's dataDir is changed to that of a further disk.
		if shown[path] {
			continue
		}
		shown[path] = true
		gauge(diskUp, answers, path)
		gauge(diskPromised, view.PromisedBytes(place), path)
		gauge(diskShards, int64(len(view.PlacedOn(place))), path)
		if survey.Answers(place) {
			gauge(diskCapacity, survey[place].Status.CapacityBytes, path)
			gauge(diskFree, survey[place].Status.FreeBytes, path)
		}
		for _, reason := range diskFaults {
			gauge(diskTrouble, oneIf(fault == reason), path, string(reason))
		}
	}
	gauge(nodeUp, up)
	gauge(nodePromised, promised)
	for _, fault := range diskFaults {
		gauge(nodeDiskTrouble, oneIf(slices.Contains(faults, fault)), string(fault))
	}
	// As in the StorageNode's status, sick disks count only if there are no others.
	if len(well) == 0 {
		well = sick
	}
	var capacity, free int64
	for i, place := range well {
		if !slices.ContainsFunc(well[:i], func(other policy.Place) bool { return survey.SameFilesystem(place, other) }) {
			capacity, free = capacity+survey[place].Status.CapacityBytes, free+survey[place].Status.FreeBytes
		}
	}
	if len(well) > 0 {
		gauge(nodeCapacity, capacity)
		gauge(nodeFree, free)
	}
}
