// Package export reads a volume from agents' directories, with no agent and no cluster.
package export

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"

	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/keys"
	"github.com/codedvolume/codedvolume/internal/quorum"
)

// IncompleteError says that an image has all that could be read, and that this may not be the whole volume.
type IncompleteError struct {
	// Loss lists every block that could not be read. The image has zeros there.
	Loss format.Loss
	// Doubts says why the image may lack the latest writes. Only Salvage goes on despite any.
	Doubts []error
	// cause says what is wrong with the first record that could not be read.
	cause error
}

func (e *IncompleteError) Error() string {
	var all []error
	if e.Loss.Blocks > 0 {
		all = append(all, fmt.Errorf("%s cannot be read from these directories", e.Loss), e.cause)
	}
	for _, doubt := range e.Doubts {
		all = append(all, fmt.Errorf("the image may lack the latest writes: %w", doubt))
	}
	return errors.Join(all...).Error()
}

// Is matches [logread.ErrLost] if any block is lost.
func (e *IncompleteError) Is(target error) bool {
	return target == logread.ErrLost && e.Loss.Blocks > 0
}

// Image writes a sparse image of the volume with a name or ID, from at least k agents' directories. It
// never changes them. Of a volume that has changed its code, it takes the current log, and refuses any other.
// No engine may be writing to them meanwhile. With a snapshot, it writes that instead.
// progress may be nil. If blocks are beyond decoding, it writes all others and returns an [IncompleteError].
// An encrypted volume needs a passphrase that opens it, and without one out is left as it is.
func Image(ctx context.Context, name string, snapshot *format.SnapshotID, dirs []string, out *os.File, progress func(done, total int64),
	passphrases ...keys.Passphrase,
) error {
	return (&job{snapshot: snapshot, passphrases: passphrases}).run(ctx, name, dirs, image{out}, progress)
}

// Salvage is [Image], but also goes on where the directories cannot show that they have the latest writes.
func Salvage(ctx context.Context, name string, snapshot *format.SnapshotID, dirs []string, out *os.File, progress func(done, total int64),
	passphrases ...keys.Passphrase,
) error {
	return (&job{snapshot: snapshot, passphrases: passphrases, salvage: true}).run(ctx, name, dirs, image{out}, progress)
}

// job is one export.
type job struct {
	snapshot    *format.SnapshotID
	passphrases []keys.Passphrase
	salvage     bool
	reader      *logread.Reader
	result      IncompleteError
}

func (j *job) run(ctx context.Context, name string, dirs []string, out image, progress func(done, total int64)) error {
	f, err := find(name, dirs)
	if err != nil {
		return err
	}
	if f.outdated != nil {
		if err := j.doubt(f.outdated); err != nil {
			return errors.Join(fmt.Errorf("export volume %s: %w", name, err), f.unloaded)
		}
	}
	volume, code, err := format.Resolve(f.volume)
	if err != nil {
		return err
	}
	view := quorum.Merge(volume, f.reports)
	if held := view.Answered(); held.Len() < volume.Code.K {
		err := fmt.Errorf("volume %s needs %d different shards, and the directories hold only shards %v", name, volume.Code.K, held.List())
		if err := j.doubt(errors.Join(err, f.unloaded)); err != nil {
			return err
		}
	}
	unlocked, err := format.Unlock(volume, view.Root, j.passphrases)
	if err != nil {
		return err
	}
	j.reader = logread.New(volume, code)
	j.reader.Decrypt(format.NewCipher(unlocked.Key))
	j.reader.ExpectNoMore()
	for shard, c := range f.shards {
		if len(c) > 0 {
			j.reader.SetSource(shard, c)
		}
	}
	c, err := j.load(ctx, view)
	if err != nil {
		return fmt.Errorf("export volume %s, which needs %d up-to-date directories: %w", name, volume.Code.K, err)
	}
	if err = j.write(ctx, c, out, progress); err == nil && (j.result.Loss.Blocks > 0 || len(j.result.Doubts) > 0) {
		err = &j.result
	}
	if err != nil {
		return fmt.Errorf("export volume %s: %w", name, err)
	}
	return nil
}

// doubt returns a reason why writes may be missing, unless the job goes on despite it.
func (j *job) doubt(reason error) error {
	if !j.salvage {
		return reason
	}
	j.result.Doubts = append(j.result.Doubts, reason)
	return nil
}

// contents is a log, and the journal entries that follow it.
type contents struct {
	sizeBytes int64
	index     *index.Index
	entries   []format.Entry
}

// load returns the contents of the volume, or of a snapshot.
func (j *job) load(ctx context.Context, view quorum.View) (c contents, err error) {
	root, end := view.Root, format.Segment{}
	if j.snapshot != nil {
		root, err = root.AsOf(*j.snapshot)
	} else {
		end, err = j.findEnd(ctx, view)
	}
	if err != nil {
		return c, err
	}
	c.sizeBytes = root.SizeBytes
	// The blocks are read in order, so a few pages are enough.
	limits := index.Limits{CacheBytes: 1 << 20}
	c.index, err = index.Load(ctx, j.reader, root, end, limits, logread.MaxPatience)
	// Only a header of the open segment can stop that. The volume as it was before that record is the best there is.
	if unreadable := new(*logread.UnreadableError); errors.As(err, unreadable) && j.doubt(err) == nil {
		end.Length = (*unreadable).Offset
		c.index, err = index.Load(ctx, j.reader, root, end, limits, logread.MaxPatience)
	}
	if err != nil || j.snapshot != nil {
		return c, err
	}
	if c.entries, err = j.reader.ReadJournal(ctx, view, c.index.Covered(), logread.MaxPatience); err != nil && j.doubt(err) == nil {
		c.entries, err = j.reader.ReadHeldEntries(ctx, view, c.index.Covered(), logread.MaxPatience), ctx.Err()
	}
	return c, err
}

func (j *job) findEnd(ctx context.Context, view quorum.View) (format.Segment, error) {
	// No more shards will come to settle the end's own doubt. If the image needs that record, its blocks are lost.
	end, err := j.reader.FindEnd(ctx, view, logread.MaxPatience)
	if errors.As(err, &logread.UndecidedError{}) && j.doubt(err) == nil {
		tail := view.Tail()
		return format.Segment{ID: view.Root.Open, Length: max(tail.Acked, tail.Decodable)}, nil
	}
	return end.Segment, err
}

func (j *job) write(ctx context.Context, c contents, out image, progress func(done, total int64)) error {
	if err := out.begin(c.sizeBytes); err != nil {
		return err
	}
	var done int64
	err := c.index.CopyOut(ctx, func(pieces []logread.Piece) error {
		err := j.reader.Read(ctx, pieces, logread.MaxPatience)
		if j.result.cause == nil {
			j.result.cause = err
		}
		return err
	}, func(p []byte, offset int64) error {
		if done += int64(len(p)); progress != nil {
			progress(done, c.index.LiveBytes())
		}
		return out.write(p, offset)
	})
	if err != nil {
		return err
	}
	for _, e := range c.entries {
		if err := e.EachOp(out.apply); err != nil {
			return err
		}
		c.index.Heal(e)
	}
	j.result.Loss = c.index.Loss(math.MaxInt)
	return out.sync()
}
