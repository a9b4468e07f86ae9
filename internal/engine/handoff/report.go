package handoff

// The manager asks a node's CSI plugin about its engines with an HTTP GET of ReportPath on ReportPort. The
// query has TagParameter once for each engine, and the answer is Reports in JSON. That way needs nothing of
// an engine's own network, and works for an engine that is stopped.
const (
	ReportPort   = 9808
	ReportPath   = "/engines"
	TagParameter = "tag"
)

// Reports goes by the tag of an engine's device. It lacks an engine that has no live device.
type Reports map[string]Report

// Report is what a node sees of one of its engines.
type Report struct {
	// Health is as the engine last announced it.
	Health Health `json:"health,omitzero"`
	// Unresponsive is set if the engine does not answer the kernel.
	Unresponsive bool `json:"unresponsive,omitempty"`
	// Stalled is set if the device has had requests for a while, and has finished none.
	Stalled bool `json:"stalled,omitempty"`
	// Pending is set if it has reads in flight, or writes, and was not seen to finish any of them just now.
	Pending bool `json:"pending,omitempty"`
	// NodeReaches lists the shards whose agents the engine is not connected to, and the node can connect to.
	NodeReaches []int      `json:"nodeReaches,omitempty"`
	Filesystem  Filesystem `json:"filesystem,omitzero"`
}

// Filesystem is how the filesystem on a device fares. A raw device has the zero value.
type Filesystem struct {
	State FilesystemState `json:"state,omitempty"`
	// Detail says what is wrong, if anything is.
	Detail string `json:"detail,omitempty"`
}

// FilesystemState says whether a filesystem can be used.
type FilesystemState string

const (
	// NotMounted has not been asked for yet, or is being checked.
	NotMounted FilesystemState = ""
	// Mounted works.
	Mounted FilesystemState = "Mounted"
	// Failed was mounted, and the kernel has stopped it after an error.
	Failed FilesystemState = "Failed"
	// Damaged did not pass its check, and is left for a person to repair.
	Damaged FilesystemState = "Damaged"
	// Unmountable could not be mounted for another reason.
	Unmountable FilesystemState = "Unmountable"
)
