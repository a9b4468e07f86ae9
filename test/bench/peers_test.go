package main

import (
	"fmt"
	"strings"
	"testing"
)

func TestRunsAlternateAndKeepTheirResultsApart(t *testing.T) {
	var order string
	results := alternate(3, []string{"a", "b"}, func(name string, repeat int) string {
		order += name
		return fmt.Sprint(name, repeat)
	})
	if got := fmt.Sprint(results); order != "abbaab" || got != "[[a0 a1 a2] [b0 b1 b2]]" {
		t.Errorf("ran %s, and got %s", order, got)
	}
}

func TestPeersAreChosenByName(t *testing.T) {
	peers := allPeers
	if err := peers.Set("release"); err != nil || peers.String() != "release" {
		t.Errorf("got %v, %v", peers, err)
	}
	if err := peers.Set("release,vitastor"); err == nil || !strings.Contains(err.Error(), "vitastor") {
		t.Errorf("got %v", err)
	}
}

func TestThePageIsNotWrittenWithoutOneOfAPartsPeers(t *testing.T) {
	o := options{page: "page.md", repeats: 3, peers: peerList{peerRelease}}
	if err := checkPart(part{peers: peerList{peerRelease}}, o); err != nil {
		t.Errorf("with all its peers: %v", err)
	}
	if err := checkPart(part{peers: peerList{peerRelease, peerLocal}}, o); err == nil {
		t.Error("a table would have lost a column")
	}
}
