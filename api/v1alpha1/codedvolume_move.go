package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// MoveStage is how far a move is.
// +kubebuilder:validation:Enum=Copying;Copied;Switching
type MoveStage string

// The stages of a move.
const (
	MoveCopying   MoveStage = "Copying"
	MoveCopied    MoveStage = "Copied"
	MoveSwitching MoveStage = "Switching"
)

// ShardMove is a whole shard's way to another disk. It is copied first, so the volume stays Healthy.
type ShardMove struct {
	// Node is where the shard goes.
	Node string `json:"node"`
	// Path names that node's disk. It is empty for the chart's dataDir.
	// +optional
	Path string `json:"path,omitempty"`
	// Reason is Eviction, or why rebalancing moves the shard.
	Reason string `json:"reason"`
	// Stage is Copying, then Copied once the copy has caught up, and then Switching. From then on the
	// shard's node is the new one, and its former copy counts until the new one is whole.
	Stage MoveStage `json:"stage"`
	// StageTime is when that stage began.
	StageTime metav1.Time `json:"stageTime"`
	// MaxBytesPerSecond is how fast the copy may gain on the shard. Without it, it is as fast as a repair.
	// +optional
	MaxBytesPerSecond int64 `json:"maxBytesPerSecond,omitempty"`
	// Message says why the move does not advance, if it does not.
	// +optional
	Message string `json:"message,omitempty"`
	// HinderedSince is set if the move is given up unless that ends within two minutes of it.
	// +optional
	HinderedSince *metav1.Time `json:"hinderedSince,omitempty"`
	// Progress is set once the copy has begun.
	// +optional
	Progress *MoveProgress `json:"progress,omitempty"`
}

// MoveProgress is how far the copy for a move is.
type MoveProgress struct {
	// BytesCopied is how much the new disk has.
	BytesCopied int64 `json:"bytesCopied"`
	// BytesTotal is how much the shard has now.
	BytesTotal int64 `json:"bytesTotal"`
	// UpdateTime is when these figures were taken.
	UpdateTime metav1.MicroTime `json:"updateTime"`
}
