package handoff

const (
	// HolderVersion numbers the protocol between a holder and its engines, together with the ledger's layout.
	HolderVersion = 1
	// ExitSteppedAside is the exit code of an engine that was asked to stop, and has left its device to a successor.
	ExitSteppedAside = 75
)
