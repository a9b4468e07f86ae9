package pod

import (
	"context"

	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/keys"
)

// Volume is what orders are carried out on: one attached log, or a volume that can change its code. The methods are
// those of [volume.Volume].
type Volume interface {
	Size() int64
	Status() volume.Status
	Links() []volume.Link
	Loss() format.Loss
	Mapped(ctx context.Context, from, to uint64) ([]format.Run, error)
	WriteAt(ctx context.Context, p []byte, offset int64) error
	Discard(ctx context.Context, offset, length int64) error
	MarkLost(ctx context.Context, runs []format.Run) error
	MarkCopying(ctx context.Context, copying bool) error
	Grow(ctx context.Context, size int64) error
	TakeSnapshot(ctx context.Context, id format.SnapshotID) error
	DropSnapshot(ctx context.Context, id format.SnapshotID) error
	SetPassphrase(ctx context.Context, p keys.Passphrase) error
}
