package sim

import (
	"fmt"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/recode"
)

// step is a point of a restart or of a change of code, at which an engine can be stopped and struck.
type step string

const (
	// A request is in the ledger. A change is in the volume, and then numbered. A flush is done, and then the ledger has
	// freed what it covers. The kernel has the answer to any of them.
	stepTaken    step = "request taken"
	stepApplied  step = "change applied"
	stepNumbered step = "change numbered"
	stepFlushed  step = "flush done"
	stepFreed    step = "changes freed"
	stepAnswered step = "request answered"

	// A later process has opened the ledger, sends a reservation, sends a fence, has attached, has made one change
	// again, has made them all, and has finished the requests that it inherited.
	stepOpened    step = "ledger opened"
	stepReserving step = "reserving"
	stepFencing   step = "fencing"
	stepResumed   step = "resumed"
	stepRewritten step = "change replayed"
	stepReplayed  step = "replay complete"
	stepCaughtUp  step = "caught up"
)

var (
	requestSteps = []step{stepTaken, stepApplied, stepNumbered, stepFlushed, stepFreed, stepAnswered}
	resumeSteps  = []step{stepOpened, stepReserving, stepFencing, stepResumed, stepRewritten, stepReplayed, stepCaughtUp}
	restartSteps = slices.Concat(requestSteps, resumeSteps)

	changeSteps = []step{
		step(recode.StepBegun), step(recode.StepAttached), step(recode.StepTargeted), step(recode.StepStored), step(recode.StepCopied),
		step(recode.StepMirrored), step(recode.StepHeld), step(recode.StepMarked), step(recode.StepTookOver), step(recode.StepSwitched),
		step(recode.StepWithdrawn),
	}
)

// trap stops the goroutine that next reaches a step.
type trap struct {
	step step
	// skip is how often the step is let pass first.
	skip int
	// caught is set when sprung is closed. The goroutine goes on once released is.
	caught           *engine
	sprung, released chan struct{}
}

// reach is called by one of an engine's processes.
func (e *engine) reach(p *process, s step) {
	t := e.trap
	if t == nil || t.step != s || p.dead() {
		return
	}
	if t.skip--; t.skip >= 0 {
		return
	}
	e.logf("%s is stopped at the step %q", e.name, s)
	e.trap, t.caught = nil, e
	close(t.sprung)
	e.outside(func() {
		select {
		case <-t.released:
		case <-p.life.Done():
		}
	})
}

func (w *world) setTrap(s step, skip int) *trap {
	w.trap = &trap{step: s, skip: skip, sprung: make(chan struct{}), released: make(chan struct{})}
	return w.trap
}

// springs reports whether a trap catches an engine within a time. If not, the trap is taken away.
func (w *world) springs(t *trap, limit time.Duration) bool {
	w.outside(func() {
		select {
		case <-t.sprung:
		case <-time.After(limit):
		}
	})
	w.trap = nil
	return t.caught != nil
}

// blow is what befalls an engine that has been stopped at a step.
type blow int

const (
	// crashed kills its process, and blackedOut cuts the power of everything.
	crashed blow = iota
	blackedOut
	// superseded makes it an old writer: it is cut off, another starts, and it goes on later.
	superseded
	// forgotten restores the manager's records from a backup, and takenBack has the spec ask for the present code.
	forgotten
	takenBack
	blowCount
)

var blowNames = [blowCount]string{"crash", "power cut", "old writer", "restored etcd", "change taken back"}

// blowsAt lists those that are dealt at a step.
func blowsAt(s step) []blow {
	if slices.Contains(restartSteps, s) {
		return []blow{crashed, blackedOut, superseded}
	}
	return []blow{crashed, blackedOut, superseded, forgotten, takenBack}
}

// deal strikes the engine in a trap, and lets it go. What it does ends by itself after d.
func (w *world) deal(t *trap, b blow, d time.Duration) {
	e, hold := t.caught, time.Duration(0)
	w.logf("FAULT %s at the step %q (%v)", blowNames[b], t.step, d)
	switch b {
	case crashed:
		w.count(engineKilled)
		if e.crash(d / 64); e.dead() {
			w.restartEngine(d / 64)
		}
	case blackedOut:
		w.cutAllPower(nil, d)
	case superseded:
		w.supersedeEngine(nil, d)
		if hold = pick(w, 0, d); e.holder != nil && w.oneIn(2) {
			e.crash(pick(w, w.between(50*time.Microsecond, 20*time.Millisecond), d))
		}
	case forgotten:
		if !w.restoreRecords(d) {
			close(t.released)
			return
		}
		hold = pick(w, 0, d, ordersDelay)
	default:
		w.manager.want(w.manager.record.Code())
		hold = pick(w, 0, d, ordersDelay)
	}
	w.result.struck.note(t.step, b)
	w.until(hold)
	w.after(hold, func() { close(t.released) })
}

// dealAny is deal with a blow of the seed's choice. Some come a moment after the step, in the middle of the next.
func (w *world) dealAny(t *trap) {
	b, d := pick(w, append(blowsAt(t.step), crashed)...), w.between(20*time.Millisecond, 12*time.Second)
	if b == blackedOut && w.restoring() {
		b = crashed
	}
	if w.oneIn(3) {
		close(t.released)
		t = &trap{step: "", caught: t.caught, released: make(chan struct{})}
		w.sleep(w.between(50*time.Microsecond, 8*time.Millisecond))
	}
	w.deal(t, b, d)
}

// strikeRestart crashes an engine under its holder at a step of a request, and often its successors at steps of theirs.
func (w *world) strikeRestart(*node, time.Duration) {
	e := w.engine()
	if e == nil || e.holder == nil || e.volume == nil {
		return
	}
	e.allow(roundOperations)
	if t := w.setTrap(pick(w, requestSteps...), w.random.IntN(3)); !w.springs(t, attemptTime) {
		e.crash(time.Millisecond)
	} else if w.oneIn(2) {
		w.dealAny(t)
	} else {
		w.deal(t, crashed, w.between(4*time.Millisecond, time.Second))
	}
	for e.resuming && !e.dead() && !w.oneIn(4) {
		t := w.setTrap(pick(w, resumeSteps...), 0)
		if t.step == stepReserving || t.step == stepFencing || t.step == stepRewritten {
			t.skip = w.random.IntN(3)
		}
		if !w.springs(t, time.Second) {
			return
		}
		w.dealAny(t)
	}
}

// struck counts the blows that were dealt at each step.
type struck map[step][blowCount]int

// note ignores a blow that fell between steps.
func (c struck) note(s step, b blow) {
	if row := c[s]; s != "" {
		row[b]++
		c[s] = row
	}
}

func (c struck) add(other struck) {
	for s, row := range other {
		for b, n := range c[s] {
			row[b] += n
		}
		c[s] = row
	}
}

func (c struck) zeros() (names []string) {
	for _, s := range slices.Concat(restartSteps, changeSteps) {
		for _, b := range blowsAt(s) {
			if c[s][b] == 0 {
				names = append(names, fmt.Sprintf("%s at the step %s", blowNames[b], s))
			}
		}
	}
	return names
}

func (c struck) String() string {
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprintf(table, "\t%s\t\n", strings.Join(blowNames[:], "\t"))
	for _, s := range slices.Concat(restartSteps, changeSteps) {
		fmt.Fprintf(table, "%s\t", s)
		for _, b := range blowsAt(s) {
			fmt.Fprintf(table, "%d\t", c[s][b])
		}
		fmt.Fprintln(table)
	}
	_ = table.Flush() // A strings.Builder takes everything.
	return text.String()
}
