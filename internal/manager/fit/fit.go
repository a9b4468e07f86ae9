// Package fit finds the code to suggest when there are too few nodes for the one that was asked for.
// A claim's event and `kubectl coded doctor` call it. The chart's notes cannot, so templates/_fit.tpl
// repeats it, and a test holds the two to the same words.
package fit

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/codedvolume/codedvolume/internal/manager/placement"
)

// Shape is the part of a volume's spec that says how many nodes it needs, and which.
type Shape struct {
	K, R          int
	FailureDomain string
	NodeSelector  map[string]string
}

// The defaults of a CodedVolume, and the most shards that any has.
const (
	defaultK, defaultR = 4, 2
	maxK, maxR         = 16, 4
)

// ShapeOf reads a StorageClass's parameters.
func ShapeOf(parameters map[string]string) (s Shape, err error) {
	if s.K, err = countOf(parameters, "k", defaultK, maxK); err != nil {
		return s, err
	}
	if s.R, err = countOf(parameters, "r", defaultR, maxR); err != nil {
		return s, err
	}
	s.FailureDomain = strings.TrimSpace(parameters["failureDomain"])
	if selector := strings.TrimSpace(parameters["nodeSelector"]); selector != "" {
		s.NodeSelector = map[string]string{}
		for term := range strings.SplitSeq(selector, ",") {
			key, value, ok := strings.Cut(term, "=")
			if !ok {
				return s, fmt.Errorf("its nodeSelector %q is not a list such as disk=ssd,tier=db", selector)
			}
			s.NodeSelector[strings.TrimSpace(key)] = strings.TrimSpace(value)
		}
	}
	return s, nil
}

func countOf(parameters map[string]string, name string, fallback, most int) (int, error) {
	text, ok := parameters[name]
	if !ok {
		return fallback, nil
	}
	n, err := strconv.Atoi(strings.TrimSpace(text))
	if err != nil || n < 1 || n > most {
		return 0, fmt.Errorf("its %s is %q, and not a number from 1 to %d", name, text, most)
	}
	return n, nil
}

// Placer reports whether a shape's shards can be placed, with at most perDomain in each failure domain.
type Placer func(s Shape, perDomain int) bool

// OnNodes is the Placer of nodes with these labels, for a volume that is small enough for any.
func OnNodes(labels []map[string]string) Placer {
	const boundless = 1 << 50
	nodes := make([]placement.Disk, len(labels))
	for i := range labels {
		nodes[i] = placement.Disk{Place: placement.Place(strconv.Itoa(i)), Labels: labels[i], Open: true, CapacityBytes: boundless, FreeBytes: boundless}
	}
	return func(s Shape, perDomain int) bool {
		request := placement.Request{OvercommitPercent: 100, NodeSelector: s.NodeSelector, FailureDomain: s.FailureDomain, PerDomain: perDomain}
		_, err := placement.Choose(nodes, request, s.K+s.R)
		return err == nil
	}
}

// Fits reports whether a volume of the shape can be made.
func (place Placer) Fits(s Shape) bool { return place(s, s.R) }

// keepsWriting reports whether a volume that fits can be written after the loss of any one domain.
// Writing needs k shards, and more than r.
func (place Placer) keepsWriting(s Shape) bool { return s.K > s.R || s.R > 1 && place(s, s.R-1) }

// Nearest returns the advice for a shape that does not fit, or false if no volume at all does.
//
// It gives up as little as it can: last of all the selector, before that the failure domain, and before that
// writing through the loss of a domain. Within those, it keeps r as high as it can, and then k. It raises
// neither, and never leaves k below r, where most of the disk would be parity.
func (place Placer) Nearest(asked Shape) (Advice, bool) {
	for _, s := range []Shape{asked, {NodeSelector: asked.NodeSelector}, {FailureDomain: asked.FailureDomain}, {}} {
		for _, mustKeepWriting := range []bool{true, false} {
			for s.R = asked.R; s.R >= 1; s.R-- {
				for s.K = asked.K; s.K >= s.R; s.K-- {
					if place.Fits(s) && (!mustKeepWriting || place.keepsWriting(s)) {
						return Advice{Asked: asked, Fitting: s, StopsWrites: !mustKeepWriting}, true
					}
				}
			}
		}
	}
	return Advice{}, false
}
