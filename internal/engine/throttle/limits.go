package throttle

import "fmt"

// The lowest limits. Below them a filesystem would take minutes to mount, and a device's largest request so long
// that it would look stalled.
const (
	MinIOPS           = 10
	MinBytesPerSecond = 1 << 20
)

// Limits bounds a device's reads and writes together. Zero is no limit. It is part of an engine's orders.
type Limits struct {
	IOPS           int64 `json:"iops,omitempty"`
	BytesPerSecond int64 `json:"bytesPerSecond,omitempty"`
}

// Check refuses limits that would leave a device unusable.
func (l Limits) Check() error {
	switch {
	case l.IOPS != 0 && l.IOPS < MinIOPS:
		return fmt.Errorf("a limit of %d operations a second is too low: give at least %d", l.IOPS, MinIOPS)
	case l.BytesPerSecond != 0 && l.BytesPerSecond < MinBytesPerSecond:
		return fmt.Errorf("a limit of %d bytes a second is too low: give at least 1Mi", l.BytesPerSecond)
	}
	return nil
}
