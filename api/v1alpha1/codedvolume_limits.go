package v1alpha1

import "k8s.io/apimachinery/pkg/api/resource"

// ConditionLimitsApplied is false when the volume's engine cannot hold it to spec.limits. A volume has it only
// while it has limits.
const ConditionLimitsApplied = "LimitsApplied"

// Limits bounds a volume's reads and writes together. Flushes and discards are not counted.
type Limits struct {
	// IOPS is the most reads and writes in a second, from 10 up. One of more than 1Mi counts once for each Mi.
	// +kubebuilder:validation:Minimum=10
	// +optional
	IOPS int32 `json:"iops,omitempty"`

	// BytesPerSecond is the most bytes that are read and written in a second, from 1Mi to 1Ti.
	// +kubebuilder:validation:XValidation:rule="isQuantity(string(self)) && !quantity(string(self)).isLessThan(quantity('1Mi')) && !quantity(string(self)).isGreaterThan(quantity('1Ti'))",message="bytesPerSecond must be a quantity from 1Mi to 1Ti, such as 100Mi"
	// +optional
	BytesPerSecond *resource.Quantity `json:"bytesPerSecond,omitempty"`
}
