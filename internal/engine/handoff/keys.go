package handoff

// The files in the directory through which an engine gets passphrases. The kubelet fills it from a Secret.
const (
	PassphraseFile = "passphrase"
	// PreviousPassphraseFile may be there while the passphrase changes.
	PreviousPassphraseFile = "previousPassphrase"
	// ChangeFile names that change. See Orders.PassphraseChange.
	ChangeFile = "change"
	// SourcePassphraseFile opens the volume that is being copied, if that is encrypted.
	SourcePassphraseFile = "sourcePassphrase"
)
