package main

import (
	"context"
	"fmt"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
)

// logReader takes a line for each value that is sent on turns, or every line once that is closed.
type logReader struct {
	turns chan struct{}
	gone  bool
	text  strings.Builder
}

func (r *logReader) Write(p []byte) (int, error) {
	<-r.turns
	if r.gone {
		return 0, syscall.EPIPE
	}
	return r.text.Write(p)
}

// expect compares what was read with a word for each line, where -3 is the notice of three dropped ones.
func (r *logReader) expect(t *testing.T, want string) {
	t.Helper()
	got := regexp.MustCompile(`time=.* level=WARN msg="log lines were dropped.* lines=`).ReplaceAllString(r.text.String(), "-")
	if got = strings.Join(strings.Fields(got), " "); got != want {
		t.Errorf("the reader got %q, want %q", got, want)
	}
}

// writeLines writes a line for each word, and lets the queue do what it can after each.
func writeLines(t *testing.T, q *lineQueue, words string) {
	t.Helper()
	for word := range strings.FieldsSeq(words) {
		if n, err := fmt.Fprintln(q, word); n != len(word)+1 || err != nil {
			t.Fatalf("writing %q gave %d, %v", word, n, err)
		}
		synctest.Wait()
	}
}

func TestLinesThatFindTheQueueFullAreCountedInTheirPlace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &logReader{turns: make(chan struct{})}
		q := &lineQueue{out: r, limitBytes: 4}
		writeLines(t, q, "a b c d e f")
		r.turns <- struct{}{}
		synctest.Wait()
		writeLines(t, q, "longer-than-the-limit h")
		close(r.turns)
		q.flush(t.Context())
		r.expect(t, "a b c -3 longer-than-the-limit -1")
	})
}

func TestLinesThatAreRefusedAreCountedForTheNextReader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &logReader{turns: make(chan struct{}), gone: true}
		q := &lineQueue{out: r, limitBytes: 4}
		writeLines(t, q, "a b c d e")
		close(r.turns)
		q.flush(t.Context())
		r.gone = false
		writeLines(t, q, "f g")
		r.expect(t, "-5 f g")
	})
}

func TestFlushGivesUpOnAStalledReader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &logReader{turns: make(chan struct{})}
		defer close(r.turns)
		q := &lineQueue{out: r, limitBytes: 4}
		writeLines(t, q, "a")
		ctx, cancel := context.WithTimeout(t.Context(), outputFlushLimit)
		defer cancel()
		if q.flush(ctx); ctx.Err() == nil {
			t.Error("the flush did not wait for the line")
		}
	})
}
