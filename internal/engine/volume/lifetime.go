package volume

import (
	"context"
	"sync"

	"github.com/codedvolume/codedvolume/internal/engine/agentlink"
)

// lifetime bounds an engine's goroutines and calls. It ends when the volume is fenced or closed.
type lifetime struct {
	context.Context //nolint:containedctx // It is this context, with what runs under it.
	end             context.CancelCauseFunc
	goroutines      sync.WaitGroup
}

func newLifetime() *lifetime {
	l := &lifetime{}
	l.Context, l.end = context.WithCancelCause(context.Background())
	return l
}

// cause returns why the lifetime has ended, or nil.
func (l *lifetime) cause() error {
	if l.Err() == nil {
		return nil
	}
	return context.Cause(l.Context)
}

// waitFor waits for an event, and fails if ctx or the lifetime has ended by then.
func (l *lifetime) waitFor(ctx context.Context, event <-chan struct{}) error {
	select {
	case <-event:
	case <-ctx.Done():
	case <-l.Done():
	}
	if err := l.cause(); err != nil {
		return err
	}
	return ctx.Err()
}

// wait closes the last links of a lifetime that has ended, and waits for its goroutines.
func (l *lifetime) wait(links []*agentlink.Link) {
	for _, link := range links {
		link.Close()
	}
	l.goroutines.Wait()
}

// signal wakes one goroutine, however often it is raised meanwhile.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}
