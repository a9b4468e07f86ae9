// Package format defines the stored format that docs/format.md describes. It does no I/O.
package format

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"math"

	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

const (
	// BlockBytes is the unit of a volume's I/O and of its checksums.
	BlockBytes = 4096
	// SmallSectorBytes is the sector size that a volume's device may have instead of BlockBytes.
	SmallSectorBytes = 512
	// MinNewVolumeBytes is the least size that a new volume is given. A smaller one that is stored still opens.
	MinNewVolumeBytes = 16 << 20
	// MaxVolumeBytes is the size of the largest volume.
	MaxVolumeBytes = 16 << 40
	// MaxShards bounds k+r.
	MaxShards = 32

	maxNameBytes = 512
	// encryptedFlag is added to the stored sector size, which is a multiple of four.
	encryptedFlag = 1
	// revisedFlag is added to it too.
	revisedFlag = 2
)

// VolumeID is a volume's random identity.
type VolumeID [16]byte

// NewVolumeID returns an ID that no other volume has.
func NewVolumeID() VolumeID { return randomID() }

// ParseVolumeID reverses [VolumeID.String].
func ParseVolumeID(s string) (VolumeID, error) {
	raw, err := hex.DecodeString(s)
	if err != nil || len(raw) != len(VolumeID{}) {
		return VolumeID{}, fmt.Errorf("volume ID %q is not 32 hexadecimal digits", s)
	}
	return VolumeID(raw), nil
}

func (id VolumeID) String() string { return hex.EncodeToString(id[:]) }

// CompareVolumeIDs orders IDs by their bytes.
func CompareVolumeIDs(a, b VolumeID) int { return bytes.Compare(a[:], b[:]) }

// DiskID is the random identity of an agent's directory.
type DiskID [16]byte

// NewDiskID returns an ID that no other disk has.
func NewDiskID() DiskID { return randomID() }

func (id DiskID) String() string { return hex.EncodeToString(id[:]) }

func randomID() (id [16]byte) {
	_, _ = rand.Read(id[:]) // It never fails.
	return id
}

// Volume is what never changes about a volume, unless it moves to another log to change its code.
type Volume struct {
	ID VolumeID
	// Name is for people. Nothing is stored or authorised under it.
	Name string
	Code msrcode.Params
	// MinWriteShards is the size of the smallest write set. Zero means the default.
	MinWriteShards int
	// SectorBytes is the sector size of its device: 512 or 4096. Zero means 4096, and is how agents report that.
	SectorBytes int
	// Encrypted is set if its blocks are stored encrypted, so that reading or writing them needs a passphrase.
	Encrypted bool
	// Origin is the ID of the volume's first log, and Revision orders its later ones. Both are zero in the first.
	Origin   VolumeID
	Revision uint32
}

// DefaultMinWriteShards keeps one spare shard on every write, except where r = 1 and that would
// stop writes at the first loss.
func DefaultMinWriteShards(k, r int) int {
	if r == 1 {
		return max(k, 2)
	}
	return max(k, r) + 1
}

// Shards returns k+r.
func (v Volume) Shards() int { return v.Code.K + v.Code.R }

// Same reports whether v and w are one volume, under whatever names.
func (v Volume) Same(w Volume) bool {
	sameSectors := SectorSize(v) == SectorSize(w)
	v.Name, v.SectorBytes = w.Name, w.SectorBytes
	return sameSectors && v == w
}

// SectorSize returns that of a volume's device, in bytes.
func SectorSize(v Volume) int { return cmp.Or(v.SectorBytes, BlockBytes) }

// CheckSectorSize reports why no device has sectors of so many bytes.
func CheckSectorSize(bytes int) error {
	if bytes != SmallSectorBytes && bytes != BlockBytes {
		return fmt.Errorf("a sector has %d or %d bytes, not %d", SmallSectorBytes, BlockBytes, bytes)
	}
	return nil
}

// FirstVersion returns the oldest version that can describe a volume. It is created with that one.
func FirstVersion(v Volume) Version {
	if SectorSize(v) != BlockBytes || v.Encrypted || v.Revision > 0 {
		return V2
	}
	return V1
}

// Validate reports why no such volume can exist.
func (v Volume) Validate() error {
	_, _, err := Resolve(v)
	return err
}

// Resolve checks v, fills in its defaults and builds its code.
func Resolve(v Volume) (Volume, *msrcode.Code, error) {
	if v.ID == (VolumeID{}) {
		return v, nil, errors.New("the volume has no ID")
	}
	if first := v.Revision == 0; first != (v.Origin == VolumeID{}) || !first && (v.Origin == v.ID || !Kin(v.Origin, v.ID)) {
		return v, nil, fmt.Errorf("%s cannot be revision %d of volume %s", v.ID, v.Revision, v.Origin)
	}
	if len(v.Name) > maxNameBytes {
		return v, nil, fmt.Errorf("a volume's name has at most %d bytes, not %d", maxNameBytes, len(v.Name))
	}
	if err := CheckSectorSize(SectorSize(v)); err != nil {
		return v, nil, err
	}
	v.SectorBytes %= BlockBytes
	code, err := codeFor(v.Code)
	if err != nil {
		return v, nil, err
	}
	v.Code = code.Params()
	k, r := v.Code.K, v.Code.R
	if v.MinWriteShards == 0 {
		v.MinWriteShards = DefaultMinWriteShards(k, r)
	}
	if least := max(k, r+1); v.MinWriteShards < least || v.MinWriteShards > k+r {
		return v, nil, fmt.Errorf("minWriteShards of a %d+%d volume lies between %d and %d, not %d", k, r, least, k+r, v.MinWriteShards)
	}
	return v, code, nil
}

// CheckSize reports why a volume cannot have this size.
func CheckSize(bytes int64) error {
	if bytes <= 0 || bytes%BlockBytes != 0 {
		return fmt.Errorf("a volume's size is a positive multiple of %d bytes, not %d", BlockBytes, bytes)
	}
	if bytes > MaxVolumeBytes {
		return fmt.Errorf("the largest volume has 16Ti (%d bytes), not %d", int64(MaxVolumeBytes), bytes)
	}
	return nil
}

// EncodeVolume returns v in its stored form.
func EncodeVolume(v Volume) []byte {
	e := begin(kindVolume, FirstVersion(v))
	e.volume(v)
	return e.seal()
}

// DecodeVolume reverses [EncodeVolume].
func DecodeVolume(b []byte) (Volume, error) {
	d := open(kindVolume, b)
	v := d.volume()
	return v, d.finish()
}

func (e *encoder) volume(v Volume) {
	e.raw(v.ID[:])
	e.text(v.Name)
	e.uint(uint64(v.Code.K))
	e.uint(uint64(v.Code.R))
	e.text(string(v.Code.Construction))
	e.text(string(v.Code.ParityRepair))
	e.uint(uint64(v.MinWriteShards))
	if e.format >= V2 {
		word := uint64(SectorSize(v))
		if v.Encrypted {
			word |= encryptedFlag
		}
		if v.Revision == 0 {
			e.uint(word)
			return
		}
		e.uint(word | revisedFlag)
		e.raw(v.Origin[:])
		e.uint(uint64(v.Revision))
	}
}

func (d *decoder) volume() Volume {
	v := Volume{ID: d.id(), Name: d.text(maxNameBytes)}
	v.Code.K = int(d.upTo(MaxShards))
	v.Code.R = int(d.upTo(MaxShards))
	v.Code.Construction = msrcode.Construction(d.text(maxNameBytes))
	v.Code.ParityRepair = msrcode.ParityRepair(d.text(maxNameBytes))
	v.MinWriteShards = int(d.upTo(MaxShards))
	if d.format >= V2 {
		word := d.upTo(BlockBytes | encryptedFlag | revisedFlag)
		v.SectorBytes, v.Encrypted = int(word&^(encryptedFlag|revisedFlag)), word&encryptedFlag != 0
		if word&revisedFlag != 0 {
			v.Origin, v.Revision = d.id(), uint32(d.upTo(math.MaxUint32))
			d.require(v.Revision > 0, "its revision is zero")
		}
	}
	if d.err != nil {
		return Volume{}
	}
	v, _, d.err = Resolve(v)
	return v
}

// EncodeDisk returns the content of a directory's identity file.
func EncodeDisk(id DiskID) []byte {
	e := begin(kindDisk, V1)
	e.raw(id[:])
	return e.seal()
}

// DecodeDisk reverses [EncodeDisk].
func DecodeDisk(b []byte) (DiskID, error) {
	d := open(kindDisk, b)
	id := d.id()
	return id, d.finish()
}
