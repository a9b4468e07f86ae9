package main

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/codedvolume/codedvolume/test/compat/release"
)

// peer is something that this tree's build is measured beside.
type peer string

const (
	peerRelease peer = "release"
	peerCeph    peer = "ceph"
	// peerLocal is the machine's own disk, and the block device with no engine behind it.
	peerLocal peer = "local"
)

// peerList is a flag of names joined by commas.
type peerList []peer

var allPeers = peerList{peerRelease, peerCeph, peerLocal}

func (l peerList) has(p peer) bool { return slices.Contains(l, p) }

func (l peerList) String() string {
	var names []string
	for _, p := range l {
		names = append(names, string(p))
	}
	return strings.Join(names, ",")
}

func (l *peerList) Set(text string) error {
	*l = nil
	for name := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ',' }) {
		if !allPeers.has(peer(name)) {
			return fmt.Errorf("there is no peer %q: use some of %s", name, allPeers)
		}
		*l = append(*l, peer(name))
	}
	return nil
}

// build is a codedvolume binary, and what the tables call its 4+2 volume.
type build struct{ title, binary string }

// buildRelease builds the latest release if none is named.
func buildRelease(ctx context.Context, r release.Release) (build, error) {
	if r == "" {
		all, err := release.All(ctx)
		if err != nil {
			return build{}, err
		}
		r = all[len(all)-1]
	}
	binary, err := r.Binary(ctx, "codedvolume")
	return build{"release " + string(r), binary}, err
}

// builds returns this tree's build, and then the release if that is a peer.
func (b *bench) builds() []build {
	if b.peers.has(peerRelease) {
		return []build{b.ours, b.released}
	}
	return []build{b.ours}
}

// alternate measures each of some contenders once a repeat, and returns the results by contender.
// Every other repeat goes backwards, so that neither going first nor a machine that drifts favours one.
func alternate[C, R any](repeats int, contenders []C, measure func(contender C, repeat int) R) [][]R {
	results := make([][]R, len(contenders))
	for repeat := range repeats {
		for i := range contenders {
			if repeat%2 == 1 {
				i = len(contenders) - 1 - i
			}
			results[i] = append(results[i], measure(contenders[i], repeat))
		}
	}
	return results
}
