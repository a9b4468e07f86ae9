// Package compat guards the promise that whatever was written against a release works with every later one.
//
// Each guard reads one interface, in the same way, from a release and from this tree, and lists what the tree
// has broken. Additions pass. The tests here run the guards of the Go API, the proto, the CRDs, the chart's
// values and the command lines. Metrics need running pods, so the upgrade spec of test/e2e runs their guard.
// The other promise, that what a release stored opens, is tested with real processes in test/process.
package compat

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"slices"
)

// Break is one change that could stop something written against a release, as "where: what".
type Break string

// breaks collects what a guard finds.
type breaks []Break

func (b *breaks) add(where, what string) { *b = append(*b, Break(where+": "+what)) }

// changed notes a setting whose value must stay as it was.
func changed[T comparable](b *breaks, where, setting string, was, is T) {
	if was != is {
		b.add(where, fmt.Sprintf("%s changed from %v to %v", setting, was, is))
	}
}

// removed notes each member of a list that must only grow.
func removed[T comparable](b *breaks, where, kind string, was, is []T) {
	for _, member := range without(was, is) {
		b.add(where, fmt.Sprintf("%s %v removed", kind, member))
	}
}

// added notes each member of a list that must only shrink.
func added[T comparable](b *breaks, where, kind string, was, is []T) {
	for _, member := range without(is, was) {
		b.add(where, fmt.Sprintf("%s %v added", kind, member))
	}
}

func without[T comparable](list, others []T) []T {
	return slices.DeleteFunc(slices.Clone(list), func(member T) bool { return slices.Contains(others, member) })
}

// inOrder visits a map by key, so that a report is the same in every run.
func inOrder[K cmp.Ordered, V any](m map[K]V) iter.Seq2[K, V] {
	return func(yield func(K, V) bool) {
		for _, key := range slices.Sorted(maps.Keys(m)) {
			if !yield(key, m[key]) {
				return
			}
		}
	}
}
