package policy

import "bytes"

// Passphrases is what a Secret holds. Either may be empty.
type Passphrases struct{ Current, Previous []byte }

func (Passphrases) String() string { return "(passphrases)" }

// Loan is the copy of a user's Secret that a volume's engines read. The zero value is none.
type Loan struct {
	Passphrases
	// Namespace is where it was copied from. It is empty once the loan is set aside: no engine gets it then, and it
	// is kept only so that a person can.
	Namespace string
	// Change names a change to Current that the shards have yet to confirm, or is empty. Until they do, the loan
	// may be all that opens the volume, so it must be kept.
	Change string
}

// Lock is what a volume's shards show of its key.
type Lock struct {
	// Known is set if enough shards answer to tell, and Certain if any others would say the same.
	Known, Certain bool
	// Wrappings counts the passphrases that open the volume. There is none before its first attach.
	Wrappings int
	// Opens reports whether a passphrase is one of them.
	Opens func(passphrase []byte) bool
}

// Admits reports whether nothing speaks against a passphrase.
func (l Lock) Admits(passphrase []byte) bool {
	return len(passphrase) > 0 && (l.Wrappings == 0 || l.Opens(passphrase))
}

// PassphraseCase is what is known of an encrypted volume's passphrase.
type PassphraseCase struct {
	// Given is what the user's Secret in Namespace holds. It is empty if that cannot be used.
	Given     Passphrases
	Namespace string
	// Claimed is set if the volume is that namespace's now, and not only was.
	Claimed bool
	Lent    Loan
	Lock    Lock
	// FreshChange names a change that begins now.
	FreshChange string
}

// PassphraseState says how the user's Secret stands to the volume.
type PassphraseState int

const (
	// PassphraseUnchecked cannot be told, since too few shards answer.
	PassphraseUnchecked PassphraseState = iota
	// PassphraseCurrent is the only one that opens the volume.
	PassphraseCurrent
	// PassphraseChanging needs an engine to rewrap the volume's key.
	PassphraseChanging
	// PassphraseAbsent was not given.
	PassphraseAbsent
	// PassphraseWrong does not open the volume.
	PassphraseWrong
)

// PassphrasePlan is what is done about a volume's passphrase.
type PassphrasePlan struct {
	State PassphraseState
	// Loan is what the copy is to hold, for as long as there is one.
	Loan Loan
	// Unlocked is set if an engine may be started with it.
	Unlocked bool
	// Sole is set if the loan may be all that opens the volume, since the user's Secret has lost it.
	Sole bool
}

// PlanPassphrase decides what a volume's engines are lent. A Secret that differs from a working loan is a new
// passphrase, but only from the namespace that gave the loan: any other must show that it knows the old one. One
// change is finished before the next begins, so the loan's two passphrases always include one that opens the volume.
func PlanPassphrase(c PassphraseCase) PassphrasePlan {
	state, loan, unlocked := nextLoan(c)
	keyless := c.Lock.Known && c.Lock.Wrappings == 0
	return PassphrasePlan{state, loan, unlocked, !keyless && !bytes.Equal(c.Given.Current, loan.Current) && c.Lock.Admits(loan.Current)}
}

func nextLoan(c PassphraseCase) (state PassphraseState, loan Loan, unlocked bool) {
	lent, lock, given := c.Lent, c.Lock, c.Given.Current
	if lent.Change != "" && lock.Certain && lock.Wrappings == 1 && lock.Opens(lent.Current) {
		lent.Previous, lent.Change = nil, ""
	}
	works := lock.Admits(lent.Current) || lock.Admits(lent.Previous)
	own := works && lent.Namespace == c.Namespace && c.Namespace != ""
	changeFrom := func(previous []byte) (PassphraseState, Loan, bool) {
		return PassphraseChanging, Loan{Passphrases{given, previous}, c.Namespace, c.FreshChange}, true
	}
	switch {
	case own && lent.Change != "":
		return PassphraseChanging, lent, true
	case len(given) == 0:
		return PassphraseAbsent, lent, own
	case own && c.Claimed && !bytes.Equal(given, lent.Current):
		return changeFrom(lent.Current)
	case !lock.Known:
		return PassphraseUnchecked, lent, own
	case !lock.Admits(given) && !lock.Admits(c.Given.Previous):
		return PassphraseWrong, lent, false
	case works && lent.Change != "":
		// The volume has passed to a namespace that can open it, in the midst of a change.
		lent.Namespace = c.Namespace
		return PassphraseChanging, lent, true
	case lock.Wrappings > 1 || !lock.Admits(given):
		return changeFrom(c.Given.Previous)
	}
	return PassphraseCurrent, Loan{Passphrases: Passphrases{Current: given}, Namespace: c.Namespace}, true
}
