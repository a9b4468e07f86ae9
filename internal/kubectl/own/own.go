// Package own tells the operator's objects from the others in a cluster.
package own

import (
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

const (
	// ComponentLabel says which part of the operator a pod or a workload is.
	ComponentLabel = "app.kubernetes.io/component"
	// ManagerName is that of the manager's Lease and of its ConfigMap.
	ManagerName = "codedvolume-manager"
	// EngineUpgradeName is that of the ConfigMap in which the manager records the engines' upgrade.
	EngineUpgradeName = "codedvolume-engine-upgrade"
)

// Labels selects the operator's pods and workloads.
func Labels() client.MatchingLabels {
	return client.MatchingLabels{"app.kubernetes.io/name": "codedvolume"}
}

// Claim reports whether a PVC is the driver's. It goes by the PVC alone, whose owner may read neither classes nor PVs.
func Claim(claim *corev1.PersistentVolumeClaim) bool {
	return claim.Annotations["volume.kubernetes.io/storage-provisioner"] == v1alpha1.DriverName ||
		claim.Spec.StorageClassName != nil && *claim.Spec.StorageClassName == v1alpha1.StorageClassName
}
