package agent

import (
	"errors"
	"fmt"

	"github.com/codedvolume/codedvolume/internal/agent/diskwatch"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
)

// Fault names what is wrong with a disk, or with one shard on it. A newer agent may give others.
type Fault string

const (
	// DiskMissing means that the disk is not mounted. [Client.Status] then fails with the code NotFound.
	DiskMissing Fault = "DiskMissing"
	// DiskHung means that a call to the disk has not returned.
	DiskHung Fault = "DiskHung"
	// DiskReadOnly means that the filesystem takes no writes.
	DiskReadOnly Fault = "DiskReadOnly"
	// DiskFailing means that every test write fails.
	DiskFailing Fault = "DiskFailing"
	// DiskErrors means that the disk works, and yet has lately failed in many places.
	DiskErrors Fault = "DiskErrors"
	// RepairsFailing means that the disk keeps refusing changes to one shard.
	RepairsFailing Fault = "RepairsFailing"
	// CannotOpen means that a shard is on the disk, and fails to load.
	CannotOpen Fault = "CannotOpen"
	// FormatTooNew means that a newer build has stored a shard.
	FormatTooNew Fault = "FormatTooNew"
)

// Disables reports whether a shard can promise nothing while it has the fault. It may still be read.
func (f Fault) Disables() bool { return f != "" && f != DiskErrors && f != RepairsFailing }

// Trouble is a fault and its cause. The zero value is none.
type Trouble struct {
	Fault Fault
	// Cause is a clause about the agent or the shard, such as "its filesystem has gone read-only".
	Cause string
}

var diskFaults = map[diskwatch.Fault]Fault{
	diskwatch.Hung: DiskHung, diskwatch.ReadOnly: DiskReadOnly, diskwatch.Failing: DiskFailing, diskwatch.Erratic: DiskErrors,
}

// troubles lists that of the disk, and then those of shards.
func troubles(verdict diskwatch.Verdict, unloaded map[VolumeID]error) (list []*agentpb.Trouble) {
	add := func(volume []byte, fault Fault, cause string) {
		// A message must be UTF-8, and a cause may quote a file's name.
		list = append(list, &agentpb.Trouble{VolumeId: volume, Fault: string(fault), Cause: string([]rune(fmt.Sprintf("%.500s", cause)))})
	}
	if verdict.Fault != diskwatch.None {
		add(nil, diskFaults[verdict.Fault], verdict.Cause)
	}
	for id, err := range unloaded {
		fault := CannotOpen
		if errors.Is(err, format.ErrUnknownFormat) {
			fault = FormatTooNew
		}
		add(id[:], fault, fmt.Sprintf("it cannot be opened (%v)", err))
	}
	for dir, cause := range verdict.Unwritable {
		if id, err := ParseVolumeID(dir); err == nil && unloaded[id] == nil {
			add(id[:], RepairsFailing, fmt.Sprintf("its disk keeps refusing to store it (%s)", cause))
		}
	}
	return list
}

// takeTroubles fills in what an agent says is wrong.
func (s *Status) takeTroubles(m *agentpb.StatusResponse) {
	s.Suspect, s.PathOnDisk, s.Filesystem = m.GetSuspect(), m.GetPathOnDisk(), m.GetFilesystem()
	for _, t := range m.GetTroubles() {
		trouble := Trouble{Fault(t.GetFault()), t.GetCause()}
		if len(t.GetVolumeId()) != len(VolumeID{}) {
			s.Trouble = trouble
			continue
		}
		if s.ShardTroubles == nil {
			s.ShardTroubles = map[string]Trouble{}
		}
		s.ShardTroubles[VolumeID(t.GetVolumeId()).String()] = trouble
	}
}
