package v1alpha1

// BackupReference names a backup.
type BackupReference struct {
	// Name is that of a VolumeBackup in the CodedVolume's namespace or, for a volume that
	// was made for a PVC, in the PVC's.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=253
	Name string `json:"name"`
}
