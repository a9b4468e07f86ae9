package volume

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/agentlink"
	"github.com/codedvolume/codedvolume/internal/engine/backoff"
	"github.com/codedvolume/codedvolume/internal/engine/index"
	"github.com/codedvolume/codedvolume/internal/engine/writeset"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/quorum"
)

// Attach fences every earlier engine, recovers the log and returns the volume. While fewer than k shards
// answer, or they cannot tell where the log ends, it changes no data and waits, until ctx ends. A
// passphrase that is missing or wrong ends it at once, before it has fenced or changed anything. If the volume has
// moved on to another log, it makes sure that this is final, and returns a [MovedError].
func Attach(ctx context.Context, config Config) (*Volume, error) {
	c, err := newContact(config)
	if err != nil {
		return nil, err
	}
	var token [8]byte
	_, _ = rand.Read(token[:]) // It never fails.
	a := attachment{contact: c, grant: format.Grant{Token: config.resumes().engines.Token(binary.LittleEndian.Uint64(token[:]))}}
	v, err := a.run(ctx)
	if err != nil {
		return nil, fmt.Errorf("attach volume %s: %w", c.info.Name, err)
	}
	v.log.Info("attached", "epoch", v.grant.Epoch)
	return v, nil
}

// attachment is the state of an Attach.
type attachment struct {
	*contact
	grant    format.Grant
	reserved bool
}

// recovery is what an attach has found.
type recovery struct {
	view  quorum.View
	end   format.Segment
	index *index.Index
	// entries follow the log that index maps.
	entries []format.Entry
}

func (a *attachment) run(ctx context.Context) (*Volume, error) {
	var found recovery
	err := a.persist(ctx, func(patience time.Duration) (err error) {
		found, err = a.recover(ctx, patience)
		return err
	})
	// Headers are read under no epoch, so a segment that a newer engine has freed looks lost.
	if errors.Is(err, ErrLost) && a.links.Fence(ctx, a.links.Dialled(), a.grant).Fenced() {
		err = ErrFenced
	}
	if err != nil {
		a.release(err)
		return nil, err
	}
	v := a.start(found)
	if err = a.awaitFirstRoot(ctx, v); err == nil && found.view.Root.Change.State == format.ChangeSwitched {
		err = a.confirmSwitch(ctx, v)
	}
	if err != nil {
		v.release(err)
		return nil, err
	}
	return v, nil
}

// reserve sets aside an epoch above all that k agents know, and returns who answered. Fencing starts
// only after that, so an engine that dies while it fences leaves no epoch that a successor can miss.
func (a *attachment) reserve(ctx context.Context) (format.ShardSet, error) {
	resumes := a.config.resumes()
	if err := format.CheckPassphrases(a.info, a.config.Passphrases); err != nil && a.config.Resume == nil {
		return 0, err
	}
	seen := a.links.Inspect(ctx, false)
	if change, certain := seen.Change(); certain && change.State == format.ChangeSwitched {
		return 0, MovedError{quorum.SwitchedError{To: change.To}, seen.Reserved.Epoch}
	}
	// Agents check this too, unless their build is older than the rule.
	if slices.ContainsFunc(seen.Reports, func(r *quorum.Report) bool { return r != nil && !resumes.engines.MayReserve(&r.State) }) {
		return 0, ErrFenced
	}
	if err := seen.Err(); err != nil {
		return 0, notYetError{err}
	}
	if !a.chooseEpoch(seen.Reports) {
		return 0, ErrFenced
	}
	if err := a.unlock(seen.Root); err != nil {
		return 0, err
	}
	if err := a.links.Reserve(ctx, seen.Answered(), a.grant).Err(); err != nil {
		return 0, notYetError{err}
	}
	a.reserved = true
	a.reader.ReadAs(a.grant.Epoch, func() { a.life.end(ErrFenced) })
	return seen.Answered(), nil
}

// chooseEpoch reports false if the shards leave none that this engine may take.
func (a *attachment) chooseEpoch(reports []*quorum.Report) bool {
	if before := a.config.follows; before != nil {
		a.grant.Epoch = before.epoch
		return !slices.ContainsFunc(reports, func(r *quorum.Report) bool { return r != nil && !r.State.Reserved.Admits(a.grant) })
	}
	for _, r := range reports {
		if r != nil && r.State.Reserved != a.grant {
			a.grant.Epoch = max(a.grant.Epoch, r.State.Reserved.Epoch+1, a.config.MinEpoch)
		}
	}
	return a.config.MaxEpoch == 0 || a.grant.Epoch <= a.config.MaxEpoch || a.config.Resume != nil
}

// recover makes one attempt to fence the agents and read the log.
func (a *attachment) recover(ctx context.Context, patience time.Duration) (found recovery, err error) {
	shards := a.links.Dialled()
	if !a.reserved {
		if shards, err = a.reserve(ctx); err != nil {
			return found, err
		}
	}
	answers := a.links.Fence(ctx, shards, a.grant)
	if answers.Fenced() {
		return found, ErrFenced
	}
	if err := answers.Err(); err != nil {
		return found, notYetError{err}
	}
	// The last engine may have changed the passphrase, or made the key, since the reservation.
	if err := a.unlock(answers.Root); err != nil {
		return found, err
	}
	a.reader.Prefer(answers.Answered())
	end, err := a.reader.FindEnd(ctx, answers.View, patience)
	if err := cmp.Or(err, end.Doubt); err != nil {
		return found, err
	}
	if err := a.completeTail(ctx, answers.View, end.Segment, patience); err != nil {
		return found, err
	}
	found, err = a.readLog(ctx, answers.View, end.Segment, a.tuning.indexLimits(), patience)
	if len(found.entries) > 0 {
		a.spreadEntry(ctx, answers.View, found.entries[len(found.entries)-1])
	}
	return found, err
}

// readLog loads the index of a log whose end has been found, and the journal entries that follow it.
func (c *contact) readLog(ctx context.Context, view quorum.View, end format.Segment, limits index.Limits, patience time.Duration) (recovery, error) {
	x, err := index.Load(ctx, c.reader, view.Root, end, limits, patience)
	if err != nil {
		return recovery{}, err
	}
	entries, err := c.reader.ReadJournal(ctx, view, x.Covered(), patience)
	return recovery{view, end, x, entries}, err
}

// start returns the volume with its goroutines running. It takes over the contact's links and lifetime.
func (a *attachment) start(found recovery) *Volume {
	root, journal := found.view.Root, format.Journal{Covered: found.index.Covered(), Last: found.index.Covered()}
	journal.Last.Sequence += uint64(len(found.entries))
	ring := a.newKeyring(root)
	cipher := format.NewCipher(ring.key)
	a.reader.Decrypt(cipher)
	lineage := *cmp.Or(a.config.Resume, &Lineage{engines: format.Lineage{First: a.grant}, revision: a.info.Revision})
	lineage.key = ring.key
	v := &Volume{
		info: a.info, tuning: a.tuning, log: a.log, grant: a.grant, life: a.life, reader: a.reader, keyring: ring,
		lineage: lineage, succession: succession{change: root.Change, setback: root.Setback, fill: root.Fill, tookOver: root.TookOver},
		reach:      Config{Volume: a.info, OlderDisks: a.config.OlderDisks, DialOptions: a.config.DialOptions, Dial: a.config.Dial, Logger: a.config.Logger, Tuning: a.config.Tuning},
		writerDone: make(chan struct{}), wakeWriter: newSignal(), damage: damage{reports: make([]*quorum.Report, a.info.Shards()), news: newSignal()},
		size: root.SizeBytes, cleanable: root.Cleanable || root.IsOpen(), index: found.index, queue: newQueue(a.code, cipher, a.tuning.RecordBytes),
		agents: agents{links: a.links, sessions: make([]*agentlink.Session, a.info.Shards()), found: foundEnd{root.Version, found.end.Length}},
		writeSet: writeset.New(writeset.Config{
			Volume: a.info, Epoch: a.grant.Epoch, Claims: found.view.Claims, Format: found.view.Format(), NextSegment: root.NextSegment, Journal: journal,
		}),
	}
	for _, e := range found.entries {
		v.queue.replay(e)
	}
	v.cleaner, v.requests = v.newCleaner(), newRequests(a.config.Requests)
	var cleaning context.Context
	cleaning, v.stopCleaner = context.WithCancel(v.life)

	v.mu.Lock()
	defer v.mu.Unlock()
	for shard, link := range a.links.All() {
		v.startLink(link, found.view.Reports[shard])
	}
	v.life.goroutines.Go(v.writeLog)
	v.life.goroutines.Go(v.probeDamage)
	v.life.goroutines.Go(v.serveRequests)
	v.life.goroutines.Go(func() { v.cleaner.Run(cleaning) })
	return v
}

// awaitFirstRoot waits until the end of the log is recorded, so that no read shows what a later
// recovery could decide otherwise.
func (a *attachment) awaitFirstRoot(ctx context.Context, v *Volume) error {
	return a.awaitRoot(ctx, v, 1)
}

// awaitRoot waits until the root with a sequence, or a later one, is committed.
func (a *attachment) awaitRoot(ctx context.Context, v *Volume, sequence uint64) error {
	for {
		attempt, cancel := context.WithTimeout(ctx, backoff.Max)
		err := v.await(attempt, func() (bool, error) { return v.writeSet.Committed() >= sequence, v.Err() })
		cancel()
		if !errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, context.Canceled) {
			return err
		}
		if ctx.Err() != nil {
			return a.gaveUp(ctx)
		}
		v.mu.Lock()
		trouble := v.writeSet.RootTrouble()
		v.mu.Unlock()
		a.explain(cmp.Or(trouble, "the agents have not yet stored the end of the log"))
		addresses, err := a.addresses()
		if err != nil {
			return err
		}
		v.SetAgents(addresses)
	}
}
