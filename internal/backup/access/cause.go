package access

import (
	"errors"
	"strings"

	"github.com/codedvolume/codedvolume/internal/backup/repository"
	"github.com/codedvolume/codedvolume/internal/backup/store"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/keys"
)

// Cause says in one word why a repository cannot be used. It is the reason of a condition or an event.
type Cause string

// The causes.
const (
	BadSecret       Cause = "BadSecret"
	BadSettings     Cause = "BadSettings"
	Denied          Cause = "Denied"
	WrongPassphrase Cause = "WrongPassphrase"
	NoBucket        Cause = "NoBucket"
	NoRepository    Cause = "NoRepository"
	Full            Cause = "Full"
	Damaged         Cause = "Damaged"
	UnknownFormat   Cause = "UnknownFormat"
	Unreachable     Cause = "Unreachable"
)

var errBadSettings = errors.New("the repository's settings cannot be used")

// CauseOf takes an error of opening or using a repository.
func CauseOf(err error) Cause {
	switch {
	case errors.Is(err, ErrBadSecret):
		return BadSecret
	case errors.Is(err, errBadSettings):
		return BadSettings
	case errors.Is(err, store.ErrDenied):
		return Denied
	case errors.Is(err, store.ErrFull):
		return Full
	case errors.Is(err, keys.ErrWrongPassphrase), errors.Is(err, repository.ErrHasNoPassphrase):
		return WrongPassphrase
	case errors.Is(err, repository.ErrNoRepository):
		return NoRepository
	case errors.Is(err, format.ErrUnknownFormat):
		return UnknownFormat
	case errors.Is(err, format.ErrDamaged):
		return Damaged
	case errors.Is(err, store.ErrNoBucket):
		return NoBucket
	default:
		return Unreachable
	}
}

var inSecretTerms = strings.NewReplacer(
	"AWS_ACCESS_KEY_ID", "the Secret's "+accessKeyID, "AWS_SESSION_TOKEN", "the Secret's "+sessionToken, "AWS_CA_BUNDLE", "the Secret's "+caBundle,
)

// Explain rewrites an error's text so that its advice names the Secret's keys, and not a command's variables.
func Explain(text string) string { return inSecretTerms.Replace(text) }
