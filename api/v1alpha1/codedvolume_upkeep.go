package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// RepairProgress describes a running rebuild of one shard. It is updated every few seconds.
type RepairProgress struct {
	// Method is MSR, Decode or Copy, once anything has been rebuilt.
	// +optional
	Method RepairMethod `json:"method,omitempty"`
	// BytesRebuilt is how much has been rebuilt so far.
	BytesRebuilt int64 `json:"bytesRebuilt"`
	// BytesTotal estimates how much there is to rebuild in all.
	BytesTotal int64 `json:"bytesTotal"`
	// BytesTransferred is how much the helpers have sent so far.
	BytesTransferred int64 `json:"bytesTransferred"`
	// BytesPerSecond is the recent pace of rebuilding. It is 0 while that is unknown.
	BytesPerSecond int64 `json:"bytesPerSecond"`
	// UpdateTime is when these figures were taken.
	UpdateTime metav1.MicroTime `json:"updateTime"`
}

// ScrubResult is what a scrub says of one shard.
// +kubebuilder:validation:Enum=Pending;Sound;Damaged;Unchecked
type ScrubResult string

const (
	// ScrubPending has yet to be read to its end.
	ScrubPending ScrubResult = "Pending"
	// ScrubSound matched every checksum.
	ScrubSound ScrubResult = "Sound"
	// ScrubDamaged had bad or missing bytes. They are rebuilt from the other shards.
	ScrubDamaged ScrubResult = "Damaged"
	// ScrubUnchecked was not Ready, went away, or could not be read to its end.
	ScrubUnchecked ScrubResult = "Unchecked"
)

// Scrub is a check of every stored byte of a volume.
type Scrub struct {
	// Request is the value of the annotation that asked for it.
	Request string `json:"request"`
	// Results go by shard. A Damaged shard is repaired without further ado. An
	// Unchecked one was not Ready, went away, or could not be read to its end.
	// +listType=atomic
	// +kubebuilder:validation:MaxItems=20
	Results []ScrubResult `json:"results"`
	// StartTime is when the scrub began.
	StartTime metav1.Time `json:"startTime"`
	// CompletionTime is set once no result is Pending.
	// +optional
	CompletionTime *metav1.Time `json:"completionTime,omitempty"`
}
