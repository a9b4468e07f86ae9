package policy

import (
	"fmt"
	"strings"
	"testing"
)

func TestPlanPassphrase(t *testing.T) {
	// A passphrase is one letter. Of two, the second is the previous one.
	pair := func(letters string) Passphrases {
		first := min(1, len(letters))
		return Passphrases{[]byte(letters[:first]), []byte(letters[first:])}
	}
	const silent = "?"
	for name, tt := range map[string]struct {
		given, lent, opens                     string
		changing, uncertain, foreign, released bool
		state                                  PassphraseState
		// want is the loan, its change and whether an engine may start.
		want string
	}{
		"a new volume takes any":               {given: "a", state: PassphraseCurrent, want: "a  true"},
		"the right one":                        {given: "ab", opens: "a", state: PassphraseCurrent, want: "a  true"},
		"a wrong one":                          {given: "bc", opens: "a", state: PassphraseWrong, want: "  false"},
		"none":                                 {opens: "a", state: PassphraseAbsent, want: "  false"},
		"none, but a loan":                     {lent: "a", opens: "a", state: PassphraseAbsent, want: "a  true"},
		"too few shards":                       {given: "a", opens: silent, state: PassphraseUnchecked, want: "  false"},
		"too few shards, and a loan":           {given: "a", lent: "a", opens: silent, state: PassphraseUnchecked, want: "a  true"},
		"an edit":                              {given: "b", lent: "a", opens: "a", state: PassphraseChanging, want: "ba fresh true"},
		"an edit while shards are silent":      {given: "b", lent: "a", opens: silent, state: PassphraseChanging, want: "ba fresh true"},
		"an edit while the key is being made":  {given: "b", lent: "a", state: PassphraseChanging, want: "ba fresh true"},
		"an edit that names the previous":      {given: "ba", opens: "a", state: PassphraseChanging, want: "ba fresh true"},
		"half of a change":                     {given: "b", lent: "ba", changing: true, opens: "ab", state: PassphraseChanging, want: "ba begun true"},
		"half of a change, and no loan":        {given: "b", opens: "ab", state: PassphraseChanging, want: "b fresh true"},
		"a change that few shards have":        {given: "b", lent: "ba", changing: true, opens: "b", uncertain: true, state: PassphraseChanging, want: "ba begun true"},
		"a finished change":                    {given: "b", lent: "ba", changing: true, opens: "b", state: PassphraseCurrent, want: "b  true"},
		"a second edit waits":                  {given: "c", lent: "ba", changing: true, opens: "a", state: PassphraseChanging, want: "ba begun true"},
		"so does an edit that is undone":       {given: "a", lent: "ba", changing: true, opens: "a", state: PassphraseChanging, want: "ba begun true"},
		"a second edit follows":                {given: "c", lent: "ba", changing: true, opens: "b", state: PassphraseChanging, want: "cb fresh true"},
		"a change outlasts the Secret":         {lent: "ba", changing: true, opens: "a", state: PassphraseChanging, want: "ba begun true"},
		"a loan that opens nothing":            {given: "b", lent: "c", opens: "a", state: PassphraseWrong, want: "c  false"},
		"is replaced":                          {given: "a", lent: "c", opens: "a", state: PassphraseCurrent, want: "a  true"},
		"another namespace cannot edit":        {given: "b", lent: "a", foreign: true, opens: "a", state: PassphraseWrong, want: "a  false"},
		"or use the loan":                      {lent: "a", foreign: true, opens: "a", state: PassphraseAbsent, want: "a  false"},
		"or one that is changing":              {given: "c", lent: "ba", changing: true, foreign: true, opens: "a", state: PassphraseWrong, want: "ba begun false"},
		"unless it can open the volume":        {given: "a", lent: "ba", changing: true, foreign: true, opens: "a", state: PassphraseChanging, want: "ba begun true"},
		"a former claim's namespace must, too": {given: "b", lent: "a", released: true, opens: "a", state: PassphraseWrong, want: "a  false"},
	} {
		c := PassphraseCase{Given: pair(tt.given), Namespace: "ours", Claimed: !tt.released, FreshChange: "fresh"}
		c.Lent = Loan{Passphrases: pair(tt.lent), Namespace: "ours"}
		if tt.changing {
			c.Lent.Change = "begun"
		}
		if tt.foreign {
			c.Lent.Namespace = "theirs"
		}
		if tt.opens != silent {
			c.Lock = Lock{true, !tt.uncertain, len(tt.opens), func(p []byte) bool { return strings.Contains(tt.opens, string(p)) }}
		}
		plan := PlanPassphrase(c)
		got := fmt.Sprintf("%s%s %s %t", plan.Loan.Current, plan.Loan.Previous, plan.Loan.Change, plan.Unlocked)
		if plan.State != tt.state || got != tt.want || plan.Unlocked && plan.Loan.Namespace != c.Namespace {
			t.Errorf("%s: state %d and %q from %s, want %d and %q", name, plan.State, got, plan.Loan.Namespace, tt.state, tt.want)
		}
	}
}

func TestALoanIsSoleOnceTheSecretHasLostIt(t *testing.T) {
	opensWithB := Lock{true, true, 1, func(p []byte) bool { return string(p) == "b" }}
	for name, tt := range map[string]struct {
		given, lent, from string
		lock              Lock
		sole, unlocked    bool
	}{
		"the Secret has it":                 {"b", "b", "ours", opensWithB, false, true},
		"the Secret is gone":                {"", "b", "ours", opensWithB, true, true},
		"it was edited twice, and released": {"a", "b", "ours", opensWithB, true, false},
		"too few shards answer":             {"a", "b", "ours", Lock{}, true, true},
		"the volume has no key yet":         {"", "b", "ours", Lock{Known: true}, false, true},
		"the loan opens nothing":            {"", "c", "ours", opensWithB, false, false},
		"one that is set aside serves none": {"", "b", "", opensWithB, true, false},
		"until the Secret has it again":     {"b", "b", "", opensWithB, false, true},
	} {
		plan := PlanPassphrase(PassphraseCase{
			Given: Passphrases{Current: []byte(tt.given)}, Namespace: "ours", Lock: tt.lock,
			Lent: Loan{Passphrases: Passphrases{Current: []byte(tt.lent)}, Namespace: tt.from},
		})
		if plan.Sole != tt.sole || plan.Unlocked != tt.unlocked {
			t.Errorf("%s: sole is %t, and unlocked %t", name, plan.Sole, plan.Unlocked)
		}
	}
}
