package v1alpha1

import (
	"slices"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// ConditionCodeCurrent is false while the code in use is not the spec's, or a change of code is being taken back.
// Its reason says how far the change has come, or why it cannot begin.
const ConditionCodeCurrent = "CodeCurrent"

// Log names a set of k+r shards, and gives their code. A volume changes its code by moving to another log.
type Log struct {
	// ID names the log's shards on disks. That of a volume's first log is the volumeID.
	// +kubebuilder:validation:Pattern=`^[0-9a-f]{32}$`
	ID string `json:"id"`
	// Revision is 0 for the first log, and rises with each change that is begun.
	// +optional
	Revision int64 `json:"revision,omitempty"`
	// K is the number of data shards.
	K int32 `json:"k"`
	// R is the number of parity shards.
	R int32 `json:"r"`
	// Construction is the family of the code.
	Construction Construction `json:"construction"`
	// ParityRepair says how a parity shard is rebuilt.
	ParityRepair ParityRepair `json:"parityRepair"`
	// MinWriteShardsNamed is set if the spec has named the log's minWriteShards. Only
	// then does a spec without that field ask for a change to the default.
	// +optional
	MinWriteShardsNamed bool `json:"minWriteShardsNamed,omitempty"`
}

// OtherLog is a log that a volume has beside the one in use. It is repaired like that one.
type OtherLog struct {
	Log `json:",inline"`

	// MinWriteShards is how many of its shards a write needs.
	MinWriteShards int32 `json:"minWriteShards"`
	// Shards lists its k+r shards in order.
	// +listType=map
	// +listMapKey=index
	// +kubebuilder:validation:MaxItems=20
	Shards []Shard `json:"shards"`
	// Provisioned is true once every one of them has been made.
	// +optional
	Provisioned bool `json:"provisioned,omitempty"`
	// ObservedEpoch is the highest epoch that one of them has been seen to hold.
	// +optional
	ObservedEpoch int64 `json:"observedEpoch,omitempty"`
	// LastRepair is its latest repair that rebuilt anything.
	// +optional
	LastRepair *Repair `json:"lastRepair,omitempty"`
}

// CodeChange is a change of code that is under way.
type CodeChange struct {
	// To is the log that is being filled, and is to take over.
	To OtherLog `json:"to"`
	// Withdrawn is set once the change is being taken back.
	// +optional
	Withdrawn bool `json:"withdrawn,omitempty"`
	// StartTime is when the change began.
	StartTime metav1.Time `json:"startTime"`
	// Progress says how far the copy has come.
	Progress ChangeProgress `json:"progress"`
}

// ChangeProgress describes the copy to a new log. It is updated every few seconds.
type ChangeProgress struct {
	// BytesCopied is how much has been copied so far.
	BytesCopied int64 `json:"bytesCopied"`
	// BytesLeft estimates how much is left. Writes to the volume add to it.
	BytesLeft int64 `json:"bytesLeft"`
	// BytesPerSecond is the recent pace of the copy. It is 0 while that is unknown, or the copy stands still.
	BytesPerSecond int64 `json:"bytesPerSecond"`
	// SecondsLeft is how long the rest takes at that pace, if there is one.
	// +optional
	SecondsLeft *int64 `json:"secondsLeft,omitempty"`
	// UpdateTime is when these figures were taken.
	UpdateTime metav1.MicroTime `json:"updateTime"`
}

// OtherLogs lists the logs that the volume has beside the one in use.
func (s *CodedVolumeStatus) OtherLogs() (logs []*OtherLog) {
	if s.Change != nil {
		logs = append(logs, &s.Change.To)
	}
	if s.FormerLog != nil {
		logs = append(logs, s.FormerLog)
	}
	return logs
}

// AllShards lists the shards of every log, those of the one in use first.
func (s *CodedVolumeStatus) AllShards() []Shard {
	shards := s.Shards
	for _, log := range s.OtherLogs() {
		shards = slices.Concat(shards, log.Shards)
	}
	return shards
}
