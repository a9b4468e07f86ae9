package v1alpha1

// The keys of a Secret that holds a volume's or a repository's passphrase.
const (
	PassphraseKey = "passphrase"
	// PreviousPassphraseKey is optional. What it opens is changed to the passphrase.
	PreviousPassphraseKey = "previousPassphrase"
)

// ConditionPassphraseCurrent is true of an encrypted volume that only the passphrase in its Secret opens.
const ConditionPassphraseCurrent = "PassphraseCurrent"

// Encryption has a volume encrypted at rest.
type Encryption struct {
	// SecretName names a Secret whose key `passphrase` opens the volume. It is in the
	// CodedVolume's namespace or, for a volume that was made for a PVC, in the PVC's.
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=253
	SecretName string `json:"secretName"`
}
