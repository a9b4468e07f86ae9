package sim

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/volume"
	"github.com/codedvolume/codedvolume/internal/keys"
)

// encryptedOneIn shares no factor with the count of shapes, nor with the shares of the seeds that take snapshots or lose blocks.
const encryptedOneIn = 5

// secrets is what a user knows: the numbers of the last passphrase that was set, and of the last that was tried.
type secrets struct{ set, tried int }

func passphrase(number int) keys.Passphrase {
	p, _ := keys.ParsePassphrase(fmt.Append(nil, "passphrase ", number)) // It is not empty.
	return p
}

// passphrases returns those of which one must open the volume now.
func (w *world) passphrases() (list []keys.Passphrase) {
	for number := w.secrets.set; w.volume.Encrypted && number <= w.secrets.tried; number++ {
		list = append(list, passphrase(number))
	}
	return list
}

// outdated reports whether an error only says that a change began after its caller was given the passphrases.
func (w *world) outdated(err error, given secrets) bool {
	return errors.Is(err, volume.ErrWrongPassphrase) && w.secrets.tried > given.tried
}

// changePassphrase begins a change, or finishes the last one if that did not succeed.
func (w *world) changePassphrase(_ *node, d time.Duration) {
	e := w.engine()
	if e == nil || e.volume == nil || e.changing {
		return
	}
	v, next := e.volume, w.secrets.set+1
	w.secrets.tried, e.changing = next, true
	w.until(d)
	w.spawn(func() {
		if e.do("passphrase", next, d, func(ctx context.Context) error { return v.SetPassphrase(ctx, passphrase(next)) }) {
			w.secrets.set = max(w.secrets.set, next)
		}
		e.changing = false
	})
}
