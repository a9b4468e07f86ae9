package controllers

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"

	corev1 "k8s.io/api/core/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/engine/backuppod"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// A pod that reads a volume, for a backup or a copy, keeps to the log that it began with. Its orders are the record
// of that, and the log stays for as long as any name it.

func logIDOf(v *handoff.Volume) string { return cmp.Or(v.LogID, v.VolumeID) }

// logsOrdered returns the IDs of the logs that a pod's orders have it serve and read. Either may be "", as may both
// for a pod that is nil.
func logsOrdered(pod *corev1.Pod) (serves, reads string) {
	if pod == nil {
		return "", ""
	}
	encoded := []byte(pod.Annotations[ordersAnnotation])
	if pod.Labels[componentLabel] == backupComponent {
		var orders backuppod.Orders
		if json.Unmarshal(encoded, &orders) != nil || orders.Upload == nil {
			return "", ""
		}
		return "", logIDOf(&orders.Upload.Source.Volume)
	}
	var orders handoff.Orders
	if json.Unmarshal(encoded, &orders) != nil {
		return "", ""
	}
	if orders.Source != nil {
		reads = logIDOf(&orders.Source.Volume)
	}
	return logIDOf(&orders.Volume), reads
}

// observeReaders finds the pods that may read a log which the volume has left, or is about to.
func observeReaders(ctx context.Context, c *cluster, seen *observation) error {
	if seen.volume.Status.FormerLog == nil && !seen.fleet.HasOtherLogs(recordOf(seen.volume)) {
		return nil
	}
	backups, err := c.ownPods(ctx, backupComponent, "")
	if err != nil {
		return err
	}
	seen.readers = slices.Concat(backups, seen.engines)
	for i := range seen.copies {
		engines, err := c.ownPods(ctx, engineComponent, seen.copies[i].Status.VolumeID)
		if err != nil {
			return err
		}
		seen.readers = append(seen.readers, engines...)
	}
	return nil
}

// readerOf names a pod that has orders for a log, which may be nil, or returns "".
func (seen *observation) readerOf(log *v1alpha1.OtherLog) (name string) {
	for i := range seen.readers {
		pod := &seen.readers[i]
		if serves, reads := logsOrdered(pod); log != nil && (serves == log.ID || reads == log.ID) && !engineExited(pod) {
			name = max(name, "pod "+pod.Name)
		}
	}
	return name
}

// locateFor is locate for a pod that reads a volume, and that may be nil. It reports false if the pod reads a log
// that has been freed, as it may if it started just as the code changed. Only another pod can then go on.
func locateFor(pod *corev1.Pod, volume *v1alpha1.CodedVolume, cluster *policy.Cluster) (handoff.Volume, bool) {
	_, reads := logsOrdered(pod)
	read := withLog(volume, reads)
	return locate(cmp.Or(read, volume), cluster), reads == "" || read != nil
}

// followSource keeps the engine of a copy on the log that it reads. It returns the engine's pod if that is to go.
func followSource(seen *observation, work *engineWork) (stale *corev1.Pod) {
	if work.orders.Source == nil {
		return nil
	}
	located, exists := locateFor(seen.enginePod, work.original, seen.fleet.Cluster)
	if !exists {
		// Its orders stay as they are, so that it is found again if it is not deleted now.
		var orders handoff.Orders
		if json.Unmarshal([]byte(seen.enginePod.Annotations[ordersAnnotation]), &orders) == nil {
			work.orders.Source = orders.Source
		}
		return seen.enginePod
	}
	work.orders.Source.Volume = located
	return nil
}
