// Package verdict has the reasons of a VolumeBackup's condition Verified, which the manager writes and the kubectl
// plugin reads. It imports nothing, which keeps the plugin portable.
package verdict

const (
	// Verifying means that a verification is under way, or waits for its turn.
	Verifying = "Verifying"
	// Intact means that all of the backup can be restored.
	Intact = "Intact"
	// Damaged means that an object is damaged or missing.
	Damaged = "Damaged"
	// NotVerified means that the verification could not finish.
	NotVerified = "NotVerified"
)
