package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// ShardTrouble says what is wrong with a shard whose agent answers.
type ShardTrouble struct {
	// Reason is DiskMissing, DiskHung, DiskReadOnly, DiskFailing, DiskErrors,
	// DiskCloned, RepairsFailing, CannotOpen or FormatTooNew.
	Reason string `json:"reason"`
	// Message gives the cause.
	Message string `json:"message"`
	// Since is when the trouble first showed. repairDelay counts from then.
	Since metav1.Time `json:"since"`
	// EndTime is set once it has stopped showing. If it comes back within
	// repairDelay, or a minute if that is longer, it counts as the same trouble.
	// +optional
	EndTime *metav1.Time `json:"endTime,omitempty"`
}
