// Package handoff defines what the manager tells an engine, what an engine tells the
// CSI driver on its node, and what that tells the manager. The first two pass through files,
// and the manager asks for the third, so neither the engine nor the node needs the API server.
//
// An upgrade leaves running engines alone. So fields may be added, and never changed.
package handoff

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/codedvolume/codedvolume/internal/engine/throttle"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

// DeviceDir is where a node's engines announce their devices. Nothing may be mounted under it.
const DeviceDir = "/run/codedvolume"

// Volume says what a volume is, and where.
type Volume struct {
	VolumeID       string               `json:"volumeID"`
	Name           string               `json:"name"`
	K              int                  `json:"k"`
	R              int                  `json:"r"`
	Construction   msrcode.Construction `json:"construction"`
	ParityRepair   msrcode.ParityRepair `json:"parityRepair"`
	MinWriteShards int                  `json:"minWriteShards"`
	SectorBytes    int                  `json:"sectorBytes,omitempty"`
	Encrypted      bool                 `json:"encrypted,omitempty"`
	// LogID and Revision name the log that has this code, unless it is the volume's first.
	LogID    string `json:"logID,omitempty"`
	Revision uint32 `json:"revision,omitempty"`
	// Agents changes while the engine runs.
	Agents []Agent `json:"agents"`
}

// Addresses lists the agents' addresses, by shard.
func (v *Volume) Addresses() []string {
	addresses := make([]string, len(v.Agents))
	for i, a := range v.Agents {
		addresses[i] = a.Address
	}
	return addresses
}

// OlderDisks returns the shards whose agents have OlderDisk set.
func (v *Volume) OlderDisks() (shards format.ShardSet) {
	for i, a := range v.Agents {
		if a.OlderDisk {
			shards = shards.With(i)
		}
	}
	return shards
}

// Source is a snapshot of another volume.
type Source struct {
	Volume
	SnapshotID string `json:"snapshotID"`
}

// Orders is an engine's configuration. The manager keeps it in an annotation of the
// engine's pod, which the kubelet copies to a file.
type Orders struct {
	Volume
	// MinEpoch and MaxEpoch bound the epoch that the engine takes. Its successor starts above both.
	MinEpoch uint64 `json:"minEpoch"`
	MaxEpoch uint64 `json:"maxEpoch"`
	// FSType is empty for a raw device.
	FSType string `json:"fsType,omitempty"`
	// Format says that the volume has never been handed out, and needs its filesystem.
	Format bool `json:"format,omitempty"`
	// Source says that the volume has never been handed out, and is to be a copy of this.
	Source *Source `json:"source,omitempty"`
	// Backup says that the volume has never been handed out, and is to be restored from this.
	Backup *Backup `json:"backup,omitempty"`
	// MapCacheBytes, unless zero, bounds the pages of the block map in memory. An engine of release 0.1.0 ignores it.
	MapCacheBytes int64 `json:"mapCacheBytes,omitempty"`

	// The fields below change while the engine runs.

	SizeBytes int64 `json:"sizeBytes"`
	// Limits holds for the consumer's I/O. An engine of release 0.1.0 ignores it.
	Limits throttle.Limits `json:"limits,omitzero"`
	// Take and Drop list the IDs of snapshots. A snapshot that neither lists is left alone.
	Take []string `json:"take,omitempty"`
	Drop []string `json:"drop,omitempty"`
	// Abandoned says that no consumer is left, so I/O that waits only blocks teardown.
	Abandoned bool `json:"abandoned,omitempty"`
	// CheckFilesystem says that the filesystem has failed, so it is not to be mounted without a full check.
	CheckFilesystem bool `json:"checkFilesystem,omitempty"`
	// PassphraseChange, unless empty, has the engine make PassphraseFile's the volume's only passphrase, once
	// ChangeFile says the same. It is random, and tells nothing of any passphrase.
	PassphraseChange string `json:"passphraseChange,omitempty"`
	// Change is set while the volume changes its code. Once that is done, Volume describes the new log.
	Change *Change `json:"change,omitempty"`
	// Stop does what SIGTERM does.
	Stop bool `json:"stop,omitempty"`
}

// Change orders a change of code.
type Change struct {
	// To is the log that is to take over. Its shards have all been made, unless Withdraw is set.
	To Volume `json:"to"`
	// Withdraw has the engine record that the log will never serve, unless it has switched to it already.
	Withdraw bool `json:"withdraw,omitempty"`
}

// Agent is where one shard is.
type Agent struct {
	Node string `json:"node"`
	// Path names a further disk of the node.
	Path string `json:"path,omitempty"`
	// Address is empty while the manager knows none.
	Address string `json:"address,omitempty"`
	// OlderDisk says that the shard may yet get what it lacks from a former copy.
	OlderDisk bool `json:"olderDisk,omitempty"`
}

// ReadOrders reads and checks the orders in a file.
func ReadOrders(path string) (Orders, error) {
	var o Orders
	if err := readJSON(path, &o); err != nil {
		return Orders{}, err
	}
	if len(o.Agents) == 0 || len(o.Agents) != o.K+o.R {
		return Orders{}, fmt.Errorf("%s lists %d agents for a %d+%d code", path, len(o.Agents), o.K, o.R)
	}
	return o, nil
}

// Device announces an engine's block device. The announcement outlives an engine that is
// killed, and the path may then pass to another volume: check it against the tag.
type Device struct {
	VolumeID string `json:"volumeID"`
	Epoch    uint64 `json:"epoch"`
	Path     string `json:"path"`
	Tag      string `json:"tag"`
	// FSType is empty for a raw device.
	FSType string `json:"fsType,omitempty"`
	Health Health `json:"health,omitzero"`
	// CheckFilesystem passes on that of the orders.
	CheckFilesystem bool `json:"checkFilesystem,omitempty"`
}

// Health is what ails a volume, as its engine sees it.
type Health struct {
	LostShards int `json:"lostShards,omitempty"`
	// Waiting says why I/O waits, if it does.
	Waiting string `json:"waiting,omitempty"`
	// Resuming is set from soon after a new engine has begun to take over the device, until one serves it.
	Resuming bool `json:"resuming,omitempty"`
	// Links goes by shard. An engine of release 0.1.0 announces none.
	Links []Link `json:"links,omitempty"`
}

// Link is an engine's way to one shard's agent.
type Link struct {
	Address string `json:"address,omitempty"`
	// Connected is set if the network carries it, whatever the agent makes of the calls.
	Connected bool `json:"connected,omitempty"`
}

func (d Device) file(dir string) string {
	return filepath.Join(dir, fmt.Sprintf("%s-%d.json", d.VolumeID, d.Epoch))
}

// Announce makes the device known, atomically.
func (d Device) Announce(dir string) error {
	data, err := json.Marshal(d)
	if err != nil {
		return err
	}
	temp := d.file(dir) + ".new"
	if err := os.WriteFile(temp, data, 0o600); err != nil {
		return err
	}
	return os.Rename(temp, d.file(dir))
}

// Withdraw removes the announcement, if there is one.
func (d Device) Withdraw(dir string) error {
	if err := os.Remove(d.file(dir)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Devices returns what has been announced for a volume, the highest epoch first.
func Devices(dir, volumeID string) ([]Device, error) { return devicesNamed(dir, volumeID+"-") }

// AllDevices returns what has been announced for any volume.
func AllDevices(dir string) ([]Device, error) { return devicesNamed(dir, "") }

func devicesNamed(dir, prefix string) ([]Device, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	var devices []Device
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name(), prefix) || !strings.HasSuffix(entry.Name(), ".json") {
			continue
		}
		var d Device
		switch err := readJSON(filepath.Join(dir, entry.Name()), &d); {
		case err == nil:
			devices = append(devices, d)
		case errors.Is(err, fs.ErrNotExist), errors.As(err, new(*json.SyntaxError)):
			// Withdrawn just now, or torn by a power cut that its engine did not outlive.
		default:
			return nil, err
		}
	}
	slices.SortFunc(devices, func(a, b Device) int { return cmp.Compare(b.Epoch, a.Epoch) })
	return devices, nil
}

func readJSON[T Orders | Device](path string, into *T) error {
	data, err := os.ReadFile(filepath.Clean(path))
	if err != nil {
		return err
	}
	if err := json.Unmarshal(data, into); err != nil {
		return fmt.Errorf("read %s: %w", path, err)
	}
	return nil
}
