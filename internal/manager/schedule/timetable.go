// Package schedule has the rules of a BackupSchedule: when it runs, what it names its backups and
// snapshots, which of them it deletes, and when one is overdue. It does no I/O and reads no clock.
package schedule

import (
	"errors"
	"fmt"
	"sort"
	"strings"
	"time"
	_ "time/tzdata" // The image may have no zones.

	"github.com/robfig/cron/v3"
)

// ErrTimeZone marks an error of Parse that is the zone's, and not the expression's.
var ErrTimeZone = errors.New("timeZone is not known")

const (
	// A run may take until the next one, within these bounds, before it is overdue.
	minGrace = 10 * time.Minute
	maxGrace = 6 * time.Hour
	// clockSkew is how far the clock that dates a backup may be behind the manager's.
	clockSkew = time.Minute

	allHours   = 1<<24 - 1
	dayMinutes = 24 * 60
)

// Timetable is a cron expression in a time zone.
type Timetable struct {
	spec *cron.SpecSchedule
	zone *time.Location
}

// Parse takes the five fields of cron or a name such as @daily, and a zone's name, which is "" for UTC.
func Parse(expression, zoneName string) (Timetable, error) {
	zone, err := time.LoadLocation(zoneName)
	if err != nil || zone == time.Local {
		return Timetable{}, fmt.Errorf("%w: use a name such as Europe/Berlin, and not %q", ErrTimeZone, zoneName)
	}
	spec, err := parseCron(strings.TrimSpace(expression))
	if err != nil {
		return Timetable{}, fmt.Errorf("schedule %q is not valid: %w", expression, err)
	}
	return Timetable{spec, zone}, nil
}

func parseCron(expression string) (*cron.SpecSchedule, error) {
	// The library reads a zone from the expression, and panics if nothing follows it.
	if strings.Contains(expression, "TZ=") {
		return nil, errors.New("give the zone as timeZone")
	}
	parsed, err := cron.ParseStandard(expression)
	if err != nil {
		return nil, fmt.Errorf(`%w; use the five fields of cron, such as "0 3 * * *"`, err)
	}
	spec, ok := parsed.(*cron.SpecSchedule)
	if !ok {
		return nil, errors.New(`@every has no fixed times; use the five fields of cron, such as "0 */6 * * *"`)
	}
	// A lone comma is an empty field. The library searches five years, which from 2000 have every date.
	if spec.Minute == 0 || spec.Hour == 0 || spec.Next(time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)).IsZero() {
		return nil, errors.New("that time never comes")
	}
	return spec, nil
}

// Next returns the first time after the given one, or zero if there is none within five years.
//
// When the clocks change, the library drops a time that they skip and doubles one that they repeat. That is right
// only for a schedule that runs in every hour. Any other runs once for each of its readings of the clock.
func (t Timetable) Next(after time.Time) time.Time {
	if t.spec.Hour&allHours == allHours {
		return t.spec.Next(after.In(t.zone)).UTC()
	}
	reading := t.readingAt(after)
	// Clocks never go back by more than a day.
	for range dayMinutes + 1 {
		if reading = t.spec.Next(reading); reading.IsZero() {
			break
		}
		if next := t.firstReaches(reading); next.After(after) {
			return next.UTC()
		}
	}
	return time.Time{}
}

// readingAt returns what the zone's clocks show at a moment, as a time in UTC.
func (t Timetable) readingAt(moment time.Time) time.Time {
	_, offsetSeconds := moment.In(t.zone).Zone()
	return moment.UTC().Add(time.Duration(offsetSeconds) * time.Second)
}

// firstReaches returns the moment at which the zone's clocks first show a reading, or jump over it.
func (t Timetable) firstReaches(reading time.Time) time.Time {
	// Near a change, Date may take the offset of either side.
	moment := time.Date(reading.Year(), reading.Month(), reading.Day(), reading.Hour(), reading.Minute(), 0, 0, t.zone)
	start, end := moment.ZoneBounds()
	switch shown := t.readingAt(moment); {
	case shown.Before(reading):
		return end
	case shown.After(reading):
		return start
	}
	before := start.Add(-time.Second)
	if ahead := t.readingAt(before).Sub(reading); !start.IsZero() && ahead >= 0 {
		return before.Add(-ahead)
	}
	return moment
}

// Due returns the latest time that is after last and not after now, or zero. So missed times make one run.
func (t Timetable) Due(last, now time.Time) time.Time {
	nextFrom := func(second int) time.Time { return t.Next(last.Add(time.Duration(second) * time.Second)) }
	passed := sort.Search(int(now.Sub(last)/time.Second)+1, func(second int) bool {
		next := nextFrom(second)
		return next.IsZero() || next.After(now)
	})
	if passed == 0 {
		return time.Time{}
	}
	return nextFrom(passed - 1)
}

// Deadline returns when a claim becomes overdue, if it has had no good backup since the given time.
func (t Timetable) Deadline(since time.Time) time.Time {
	run := t.Next(since.Add(clockSkew))
	if run.IsZero() {
		return run
	}
	return run.Add(min(max(t.Next(run).Sub(run), minGrace), maxGrace))
}
