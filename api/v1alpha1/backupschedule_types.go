package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// ScheduleLabel carries the name of a BackupSchedule on the VolumeBackups and VolumeSnapshots that it
// keeps. One that loses the label is no longer counted, and is never deleted by the schedule.
const ScheduleLabel = "codedvolume.io/schedule"

// BackupScheduleSpec says what to back up, when, and how much to keep.
// +kubebuilder:validation:XValidation:rule="has(self.repositoryName) == has(self.keep)",message="repositoryName and keep go together"
// +kubebuilder:validation:XValidation:rule="has(self.keep) || has(self.keepSnapshots)",message="give repositoryName and keep for backups, keepSnapshots for snapshots, or all three"
type BackupScheduleSpec struct {
	// Schedule has the five fields of cron, such as "0 3 * * *", or is @hourly, @daily, @weekly or @monthly.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=256
	Schedule string `json:"schedule"`
	// TimeZone is a name such as Europe/Berlin. The default is UTC.
	// +kubebuilder:validation:MaxLength=64
	// +optional
	TimeZone string `json:"timeZone,omitempty"`
	// Selector picks this namespace's claims by their labels. Without it, all that
	// are bound to a CodedVolume are picked.
	// +optional
	Selector *metav1.LabelSelector `json:"selector,omitempty"`
	// RepositoryName names a BackupRepository that this namespace is granted.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=253
	// +optional
	RepositoryName string `json:"repositoryName,omitempty"`
	// Keep is how many completed backups of each claim are kept. Older ones are deleted. Those
	// of a claim that is gone, or of a volume that it had before, are all kept.
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=1000
	// +optional
	Keep int32 `json:"keep,omitempty"`
	// KeepSnapshots is how many VolumeSnapshots of each claim are kept. They stay on the volume's own nodes.
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=48
	// +optional
	KeepSnapshots int32 `json:"keepSnapshots,omitempty"`
	// VolumeSnapshotClassName is the class of those. By default it is the driver's default class.
	// +kubebuilder:validation:MaxLength=253
	// +optional
	VolumeSnapshotClassName string `json:"volumeSnapshotClassName,omitempty"`
	// Suspend stops new backups and snapshots, and the deletion of old ones.
	// +optional
	Suspend bool `json:"suspend,omitempty"`
}

// BackupScheduleStatus says how a schedule is doing.
type BackupScheduleStatus struct {
	// Claims counts those that it picks.
	// +optional
	Claims int32 `json:"claims"`
	// LastScheduleTime is the last time of the schedule that was acted on.
	// +optional
	LastScheduleTime *metav1.Time `json:"lastScheduleTime,omitempty"`
	// NextScheduleTime is the next.
	// +optional
	NextScheduleTime *metav1.Time `json:"nextScheduleTime,omitempty"`
	// LastSuccessTime is the oldest of the claims' latest backups, or snapshots if it makes no backups.
	// It is absent while a claim has none.
	// +optional
	LastSuccessTime *metav1.Time `json:"lastSuccessTime,omitempty"`
	// Conditions has Ready, which is false if the schedule cannot run or a claim's backup is overdue.
	// +listType=map
	// +listMapKey=type
	// +optional
	Conditions []metav1.Condition `json:"conditions,omitempty"`
}

// BackupSchedule backs claims up at set times, or takes snapshots of them, and deletes
// the oldest. Deleting it deletes none of them.
//
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:shortName=cvsched
// +kubebuilder:metadata:annotations="helm.sh/resource-policy=keep"
// +kubebuilder:printcolumn:name="Schedule",type=string,JSONPath=".spec.schedule"
// +kubebuilder:printcolumn:name="Repository",type=string,JSONPath=".spec.repositoryName"
// +kubebuilder:printcolumn:name="Claims",type=integer,JSONPath=".status.claims"
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=".status.conditions[?(@.type=='Ready')].status"
// +kubebuilder:printcolumn:name="Last success",type=date,JSONPath=".status.lastSuccessTime"
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=".metadata.creationTimestamp"
// +kubebuilder:printcolumn:name="Message",type=string,priority=1,JSONPath=".status.conditions[?(@.type=='Ready')].message"
// +kubebuilder:validation:XValidation:rule="size(self.metadata.name) <= 63",message="the name has at most 63 characters, since it is a label's value"
type BackupSchedule struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	Spec BackupScheduleSpec `json:"spec"`
	// +optional
	Status BackupScheduleStatus `json:"status,omitzero"`
}

// BackupScheduleList is a list of BackupSchedules.
// +kubebuilder:object:root=true
type BackupScheduleList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`

	Items []BackupSchedule `json:"items"`
}
