package nodecheck

// ActivityCommand is the subcommand of codedvolume that prints [Activities] as JSON. Its argument is how long to watch, such as 2s.
const ActivityCommand = "device-activity"

// Activities goes by the tag of a device, which is the UID of its engine's pod.
type Activities map[string]Activity

// Activity is what a device has finished in each second, as the kernel counts it.
type Activity struct {
	ReadsPerSecond        float64 `json:"readsPerSecond"`
	WritesPerSecond       float64 `json:"writesPerSecond"`
	ReadBytesPerSecond    float64 `json:"readBytesPerSecond"`
	WrittenBytesPerSecond float64 `json:"writtenBytesPerSecond"`
	// LatencySeconds is the mean time that those requests took.
	LatencySeconds float64 `json:"latencySeconds"`
}
