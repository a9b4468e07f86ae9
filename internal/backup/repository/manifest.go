package repository

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

const (
	// maxSummaryBytes bounds the first part of a manifest, which is all that a listing reads.
	maxSummaryBytes = 8 << 10
	// The labels under which the two parts are sealed follow the object's name.
	summaryLabel, tableLabel = " summary", " table"
)

// Description is what people, and a new cluster, need to know of a backup.
type Description struct {
	// Volume is the name of the volume or of its claim. Namespace is empty if it had no cluster.
	Volume    string `json:"volume"`
	Namespace string `json:"namespace,omitempty"`
	// Name and Schedule are those of the VolumeBackup, and of the BackupSchedule that made it.
	Name     string `json:"name,omitempty"`
	Schedule string `json:"schedule,omitempty"`

	K            int                  `json:"k"`
	R            int                  `json:"r"`
	Construction msrcode.Construction `json:"construction"`
	SectorBytes  int                  `json:"sectorBytes"`
	// Filesystem is as mount names it. It is empty for a raw device, and where it is not known.
	Filesystem string `json:"filesystem,omitempty"`
	// Encrypted is set if the volume was.
	Encrypted bool `json:"encrypted,omitempty"`
	// NoSnapshot is set if the volume was read as it stood. The origin's Snapshot then names those contents, and
	// no snapshot that the volume has.
	NoSnapshot bool `json:"noSnapshot,omitempty"`
}

// Describe returns what a volume says of itself.
func Describe(v format.Volume) Description {
	return Description{Volume: v.Name, K: v.Code.K, R: v.Code.R, Construction: v.Code.Construction, SectorBytes: format.SectorSize(v), Encrypted: v.Encrypted}
}

// Origin says what a backup is a copy of.
type Origin struct {
	Description
	VolumeID format.VolumeID
	Snapshot format.SnapshotID
	// Taken is when the snapshot was.
	Taken     time.Time
	SizeBytes int64
}

// sameSnapshot tells a snapshot from one that was taken again under its ID. An ID that names contents needs no time.
func (o Origin) sameSnapshot(other Origin) bool {
	return o.Snapshot == other.Snapshot && (o.NoSnapshot && other.NoSnapshot || o.Taken.Equal(other.Taken))
}

// Backup describes a finished backup.
type Backup struct {
	ID ID
	Origin
	// DataBytes is what it holds, holes left out. LostBytes is what the volume had lost, and so the backup lacks.
	DataBytes, LostBytes int64
	// UploadedBytes is what it added to the repository, in the run that finished it.
	UploadedBytes int64

	series *series
}

// storedSummary starts a manifest. The description follows it, as JSON.
type storedSummary struct {
	ID                                  ID
	Volume                              format.VolumeID
	Snapshot                            format.SnapshotID
	TakenUnixNano, SizeBytes            int64
	DataBytes, LostBytes, UploadedBytes int64
	Regions                             uint32
}

// regionEntry names the map of a region that holds anything.
type regionEntry struct {
	Map                    address
	DataBlocks, LostBlocks uint16
}

func (e regionEntry) empty() bool { return e.DataBlocks == 0 && e.LostBlocks == 0 }

// manifest is a backup, or the part of one that a note has.
type manifest struct {
	Backup
	// regions counts those, from the first, that it describes. table lists those that hold anything, in order.
	regions uint32
	table   []regionEntry
}

func regionsOf(sizeBytes int64) uint32 { return uint32((sizeBytes + RegionBytes - 1) / RegionBytes) }

// search returns the position in the table of a region's entry, or of the next one's.
func (m *manifest) search(region uint32) (int, bool) {
	return slices.BinarySearchFunc(m.table, region, func(e regionEntry, region uint32) int { return cmp.Compare(e.Map.Region, region) })
}

// entry returns that of a region, which is empty if the region is.
func (m *manifest) entry(region uint32) regionEntry {
	if i, found := m.search(region); found {
		return m.table[i]
	}
	return regionEntry{}
}

// set replaces the entry of a region.
func (m *manifest) set(region uint32, e regionEntry) {
	old := m.entry(region)
	m.DataBytes += (int64(e.DataBlocks) - int64(old.DataBlocks)) * format.BlockBytes
	m.LostBytes += (int64(e.LostBlocks) - int64(old.LostBlocks)) * format.BlockBytes
	i, found := m.search(region)
	if found {
		m.table = slices.Delete(m.table, i, i+1)
	}
	if !e.empty() {
		m.table = slices.Insert(m.table, i, e)
	}
}

func (m *manifest) encodeSummary() ([]byte, error) {
	described, err := json.Marshal(m.Description)
	b := appendFixed(nil, storedSummary{m.ID, m.VolumeID, m.Snapshot, m.Taken.UnixNano(), m.SizeBytes, m.DataBytes, m.LostBytes, m.UploadedBytes, m.regions})
	if b = append(b, described...); err == nil && len(b) > maxSummaryBytes {
		err = fmt.Errorf("the backup's description has more than %d bytes", maxSummaryBytes)
	}
	return b, err
}

func decodeSummary(b []byte) (*manifest, error) {
	var s storedSummary
	var d Description
	if rest, ok := cutFixed(b, &s); !ok || json.Unmarshal(rest, &d) != nil {
		return nil, damaged("it is no manifest")
	}
	if format.CheckSize(s.SizeBytes) != nil || s.Regions > regionsOf(s.SizeBytes) || min(s.DataBytes, s.LostBytes, s.UploadedBytes) < 0 ||
		s.LostBytes > s.SizeBytes || s.DataBytes > s.SizeBytes-s.LostBytes {
		return nil, damaged("it gives impossible sizes")
	}
	origin := Origin{d, s.Volume, s.Snapshot, time.Unix(0, s.TakenUnixNano).UTC(), s.SizeBytes}
	return &manifest{Backup: Backup{ID: s.ID, Origin: origin, DataBytes: s.DataBytes, LostBytes: s.LostBytes, UploadedBytes: s.UploadedBytes}, regions: s.Regions}, nil
}

func (m *manifest) decodeTable(b []byte) error {
	table, rest, ok := cutList[regionEntry](b, int(m.regions))
	if !ok || len(rest) > 0 {
		return damaged("it has no table of regions")
	}
	var data, lost int64
	for i, e := range table {
		if e.empty() || e.Map.Region >= m.regions || i > 0 && e.Map.Region <= table[i-1].Map.Region {
			return damaged("its regions are out of order")
		}
		data, lost = data+int64(e.DataBlocks), lost+int64(e.LostBlocks)
	}
	if data*format.BlockBytes != m.DataBytes || lost*format.BlockBytes != m.LostBytes {
		return damaged("its two parts disagree")
	}
	m.table = table
	return nil
}

// putManifest stores the length of the sealed summary, that summary and the sealed table. It returns their length.
func (s *series) putManifest(ctx context.Context, name string, m *manifest) (int, error) {
	summary, err := m.encodeSummary()
	if err != nil {
		return 0, err
	}
	var r room
	sealed := s.seal(&r, name+summaryLabel, summary)
	b := append(appendFixed(nil, uint32(len(sealed))), sealed...)
	b = append(b, s.seal(&r, name+tableLabel, appendList(nil, m.table))...)
	return len(b), s.store.Put(ctx, name, b)
}

// depth says how much of a manifest is read, as a limit on its bytes.
type depth int

const (
	summaryOnly = depth(4 + sealBytes + maxSummaryBytes)
	withTable   = summaryOnly + depth(sealBytes+maxContentBytes)
)

func (s *series) getManifest(ctx context.Context, name string, d depth) (*manifest, error) {
	b, err := s.store.Get(ctx, name, int(d), nil)
	if err != nil {
		return nil, err
	}
	m, err := s.openManifest(name, b, d)
	if err != nil {
		return nil, fmt.Errorf("object %s: %w", name, err)
	}
	return m, nil
}

func (s *series) openManifest(name string, b []byte, d depth) (*manifest, error) {
	var length uint32
	b, ok := cutFixed(b, &length)
	if !ok || int64(length) > int64(len(b)) {
		return nil, damaged("it is cut short")
	}
	var r room
	summary, err := s.unseal(&r, name+summaryLabel, b[:length])
	if err != nil {
		return nil, err
	}
	m, err := decodeSummary(summary)
	if err != nil {
		return nil, err
	}
	if m.series = s; d == summaryOnly {
		return m, nil
	}
	table, err := s.unseal(&r, name+tableLabel, b[length:])
	if err != nil {
		return nil, err
	}
	return m, m.decodeTable(table)
}

// getBackup reads a finished backup's manifest.
func (s *series) getBackup(ctx context.Context, id ID, d depth) (*manifest, error) {
	name := backupName(s.name, id)
	m, err := s.getManifest(ctx, name, d)
	if err == nil && (m.ID != id || m.regions != regionsOf(m.SizeBytes)) {
		return nil, fmt.Errorf("object %s: %w", name, damaged("it is not that backup's whole manifest"))
	}
	return m, err
}
