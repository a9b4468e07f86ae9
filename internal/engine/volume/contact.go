package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/agentlink"
	"github.com/codedvolume/codedvolume/internal/engine/backoff"
	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/quorum"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

// contact is one goroutine's way to a volume that it has not attached. Attach and ReadSnapshot start from it.
type contact struct {
	config Config
	info   format.Volume
	code   *msrcode.Code
	tuning Tuning
	log    *slog.Logger
	life   *lifetime
	reader *logread.Reader
	links  *agentlink.Links
	// unlocked is zero until a passphrase has opened a root. keyless is set if none has to.
	unlocked format.Unlocked
	keyless  bool
	// reason is the last for which it had to wait.
	reason string
	// waitLimit, unless zero, is how long persist goes on after its first failure.
	waitLimit time.Duration
}

func newContact(config Config) (*contact, error) {
	info, code, err := format.Resolve(config.Volume)
	if err != nil {
		return nil, err
	}
	c := &contact{
		config: config, info: info, code: code, tuning: config.Tuning.resolve(code), life: newLifetime(),
		log: cmp.Or(config.Logger, slog.Default()).With("volume", info.Name),
	}
	dial := config.Dial
	if dial == nil {
		dial = peer.GRPC(config.DialOptions...)
	}
	if c.reader = logread.New(info, code); config.OlderDisks != nil {
		c.reader.AwaitOlderDisks(config.OlderDisks)
	}
	c.links = agentlink.New(c.life, info, config.resumes().engines, dial, c.reader, c.log)
	return c, nil
}

// release lets go of the agents.
func (c *contact) release(cause error) {
	c.life.end(cause)
	c.life.wait(c.links.All())
}

// notYetError is a reason to try again.
type notYetError struct{ error }

// persist makes attempts, each with the agents' present addresses, while they fail for a reason that may pass.
func (c *contact) persist(ctx context.Context, attempt func(patience time.Duration) error) error {
	var delay time.Duration
	var firstFailure time.Time
	for patience := logread.Patience; ; patience = logread.MorePatience(patience) {
		addresses, err := c.addresses()
		if err != nil {
			return err
		}
		for _, old := range c.links.Readdress(addresses) {
			c.life.goroutines.Go(old.Close)
		}
		err = attempt(patience)
		if ended := c.life.cause(); ended != nil {
			return ended
		}
		if err == nil {
			return nil
		}
		if ctx.Err() == nil {
			if !errors.As(err, &notYetError{}) && !errors.As(err, &logread.UndecidedError{}) && !c.reader.MayPass(err) {
				return err
			}
			if firstFailure.IsZero() {
				firstFailure = time.Now()
			}
			if c.waitLimit != 0 && time.Since(firstFailure) >= c.waitLimit {
				// Only the text is passed on, so that no caller takes blocks that are out of reach for lost.
				return fmt.Errorf("%w, so bring another back: %s", ErrNeedsShards, err.Error())
			}
			c.explain(err.Error())
		}
		if delay = backoff.Next(delay); peer.Sleep(ctx, delay) != nil {
			return c.gaveUp(ctx)
		}
	}
}

// inspect asks for the newest root, which fences nobody, and unlocks the volume if that is still to do. A
// passphrase that changes later therefore stops no reader.
func (c *contact) inspect(ctx context.Context) (quorum.View, error) {
	locked := !c.keyless && c.unlocked.Key.IsZero()
	if err := format.CheckPassphrases(c.info, c.config.Passphrases); locked && err != nil {
		return quorum.View{}, err
	}
	answers := c.links.Inspect(ctx, true)
	if err := answers.Err(); err != nil {
		return quorum.View{}, notYetError{err}
	}
	c.reader.Prefer(answers.Answered())
	if locked {
		return answers.View, c.unlock(answers.Root)
	}
	return answers.View, nil
}

// unlock opens a root's key, if it has one, and has the reader decrypt with that. A wrapping that it has just
// opened costs no second stretch.
func (c *contact) unlock(root *format.Root) (err error) {
	if key := c.config.resumes().key; !key.IsZero() && len(root.Keys) > 0 {
		// Of two wrappings, the first is the one that the user is surest to have.
		c.unlocked = format.Unlocked{Key: key, Wrapped: root.Keys[0]}
		c.reader.Decrypt(format.NewCipher(key))
		return nil
	}
	if !c.unlocked.Key.IsZero() && slices.Contains(root.Keys, c.unlocked.Wrapped) {
		return nil
	}
	c.unlocked, err = format.Unlock(c.info, root, c.config.Passphrases)
	c.reader.Decrypt(format.NewCipher(c.unlocked.Key))
	return err
}

// leaveLocked is for a caller that looks at no block's contents, and so needs no passphrase.
func (c *contact) leaveLocked() {
	c.keyless = true
	c.reader.LeaveEncrypted()
}

func (c *contact) addresses() ([]string, error) {
	addresses := c.config.Agents
	if c.config.CurrentAgents != nil {
		addresses = c.config.CurrentAgents()
	}
	if len(addresses) != c.info.Shards() {
		return nil, fmt.Errorf("it has %d shards, and %d agents are listed", c.info.Shards(), len(addresses))
	}
	return addresses, nil
}

func (c *contact) gaveUp(ctx context.Context) error {
	return fmt.Errorf("%w: %s", ctx.Err(), cmp.Or(c.reason, "the agents did not answer"))
}

func (c *contact) explain(reason string) {
	if reason == c.reason {
		return
	}
	c.reason = reason
	c.log.Warn("waiting for agents", "reason", reason)
	if c.config.OnWait != nil {
		c.config.OnWait(reason)
	}
}
