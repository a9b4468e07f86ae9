package hedge

import (
	"strings"
	"testing"
)

func TestWhoIsAStraggler(t *testing.T) {
	// A capital is a late answer of that agent, and a small letter a prompt one.
	for answers, want := range map[string]int{
		"AbAbA":           1,
		"AAbcaAAbcaAA":    1,
		"AbAbAbAbAbA":     2,
		"AbAb":            0,
		"AAAAAA":          0,
		"AaAaAaAaA":       0,
		"ABCabcABCabcABC": 0,
		"AbAbBaAbA":       0,
	} {
		var s Straggler
		got := 0
		for _, answer := range strings.Split(answers, "") {
			if agent := strings.ToLower(answer); s.Answered(int(agent[0]-'a'), agent != answer) {
				got++
			}
		}
		if got != want {
			t.Errorf("%s shows a straggler %d times, want %d", answers, got, want)
		}
	}
}
