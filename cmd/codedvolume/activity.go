package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/kubectl/nodecheck"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

// statSectorBytes is the unit of a device's file "stat", whatever its sectors are.
const statSectorBytes = 512

// The command reads the kernel's own counts. So it costs an engine nothing, and never waits for one.
func newActivityCommand() *cobra.Command {
	return &cobra.Command{
		Use:    nodecheck.ActivityCommand + " DURATION",
		Short:  "Say how busy this node's devices are",
		Hidden: true,
		Args:   arguments("DURATION"),
		RunE: func(cmd *cobra.Command, args []string) error {
			interval, err := time.ParseDuration(args[0])
			if err != nil {
				return err
			}
			before, err := countDevices()
			if err != nil {
				return err
			}
			if err := peer.Sleep(cmd.Context(), interval); err != nil {
				return err
			}
			after, err := countDevices()
			if err != nil {
				return err
			}
			activities := nodecheck.Activities{}
			for tag, last := range after {
				if first, ok := before[tag]; ok {
					activities[tag] = last.since(first)
				}
			}
			return json.NewEncoder(cmd.OutOrStdout()).Encode(activities)
		},
	}
}

// deviceCount is what a device has finished until a moment.
type deviceCount struct {
	at          time.Time
	read, write requestCount
}

type requestCount struct{ requests, merged, sectors, milliseconds int64 }

// countDevices goes by tag. It leaves out a device that has just gone.
func countDevices() (map[string]deviceCount, error) {
	devices, err := handoff.AllDevices(handoff.DeviceDir)
	counts := map[string]deviceCount{}
	for _, d := range devices {
		text, _ := os.ReadFile(filepath.Join("/sys/block", filepath.Base(d.Path), "stat"))
		if count, err := parseDeviceCount(string(text), time.Now()); err == nil {
			counts[d.Tag] = count
		}
	}
	return counts, err
}

func parseDeviceCount(stat string, at time.Time) (deviceCount, error) {
	c := deviceCount{at: at}
	r, w := &c.read, &c.write
	_, err := fmt.Sscan(stat, &r.requests, &r.merged, &r.sectors, &r.milliseconds, &w.requests, &w.merged, &w.sectors, &w.milliseconds)
	return c, err
}

func (c deviceCount) since(first deviceCount) nodecheck.Activity {
	read, write, seconds := c.read.less(first.read), c.write.less(first.write), c.at.Sub(first.at).Seconds()
	return nodecheck.Activity{
		ReadsPerSecond: float64(read.requests) / seconds, ReadBytesPerSecond: float64(read.sectors*statSectorBytes) / seconds,
		WritesPerSecond: float64(write.requests) / seconds, WrittenBytesPerSecond: float64(write.sectors*statSectorBytes) / seconds,
		LatencySeconds: float64(read.milliseconds+write.milliseconds) / 1000 / float64(max(read.requests+write.requests, 1)),
	}
}

func (c requestCount) less(first requestCount) requestCount {
	// The kernel prints the time in 32 bits, so it wraps.
	milliseconds := int64(uint32(c.milliseconds - first.milliseconds))
	return requestCount{requests: max(c.requests-first.requests, 0), sectors: max(c.sectors-first.sectors, 0), milliseconds: milliseconds}
}
