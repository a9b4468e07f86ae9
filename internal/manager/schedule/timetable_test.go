package schedule

import (
	"errors"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

const layout = "2006-01-02 15:04"

// at reads a time in UTC, and "" as zero.
func at(text string) time.Time {
	moment, _ := time.Parse(layout, text)
	return moment
}

func mustParse(t interface{ Fatal(...any) }, expression, zone string) Timetable {
	table, err := Parse(expression, zone)
	if err != nil {
		t.Fatal(err)
	}
	return table
}

func TestParseSaysWhatIsWrong(t *testing.T) {
	for expression, want := range map[string]string{
		" ":                           "five fields",
		"0 0 3 * * *":                 "found 6",
		"61 * * * *":                  "above maximum",
		"*/0 * * * *":                 "positive",
		"@fortnightly":                "unrecognized",
		"@every 1h":                   "no fixed times",
		"TZ=UTC":                      "as timeZone",
		"CRON_TZ=Asia/Tokyo 0 3 * * ": "as timeZone",
		"0 0 30 2 *":                  "never comes",
		", * * * *":                   "never comes",
		"* * * , *":                   "never comes",
	} {
		if _, err := Parse(expression, ""); err == nil || errors.Is(err, ErrTimeZone) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, and should say %q", expression, err, want)
		}
	}
	for _, zone := range []string{"Mars/Olympus", "Local", "../zone", "+02:00"} {
		if _, err := Parse("@daily", zone); !errors.Is(err, ErrTimeZone) {
			t.Errorf("zone %q gives %v", zone, err)
		}
	}
}

func TestNext(t *testing.T) {
	for name, c := range map[string]struct {
		expression, zone string
		// Each time follows the one before it.
		times []string
	}{
		"UTC by default":   {" @daily ", "", []string{"2030-01-01 00:00", "2030-01-02 00:00"}},
		"a zone":           {"0 3 * * *", "Asia/Kolkata", []string{"2030-01-01 00:00", "2030-01-01 21:30"}},
		"a leap day":       {"0 0 29 2 *", "", []string{"2029-01-01 00:00", "2032-02-29 00:00", "2036-02-29 00:00"}},
		"skipped, east":    {"30 2 * * *", "Europe/Berlin", []string{"2030-03-30 01:30", "2030-03-31 01:00", "2030-04-01 00:30"}},
		"skipped, west":    {"30 2 * * *", "America/New_York", []string{"2030-03-09 07:30", "2030-03-10 07:00", "2030-03-11 06:30"}},
		"several skipped":  {"0,30 2,3 * * *", "Europe/Berlin", []string{"2030-03-31 00:00", "2030-03-31 01:00", "2030-03-31 01:30"}},
		"skipped midnight": {"@daily", "America/Havana", []string{"2030-03-09 05:00", "2030-03-10 05:00", "2030-03-11 04:00"}},
		"repeated, east":   {"30 2 * * *", "Europe/Berlin", []string{"2030-10-26 00:30", "2030-10-27 00:30", "2030-10-28 01:30"}},
		"repeated, west":   {"30 1 * * *", "America/New_York", []string{"2030-11-02 05:30", "2030-11-03 05:30", "2030-11-04 06:30"}},
		"from the repeat":  {"30 2 * * *", "Europe/Berlin", []string{"2030-10-27 01:10", "2030-10-28 01:30"}},
		"hourly, repeated": {"@hourly", "Europe/Berlin", []string{"2030-10-26 23:00", "2030-10-27 00:00", "2030-10-27 01:00", "2030-10-27 02:00"}},
		"hourly, skipped":  {"@hourly", "Europe/Berlin", []string{"2030-03-31 00:00", "2030-03-31 01:00", "2030-03-31 02:00"}},
	} {
		table := mustParse(t, c.expression, c.zone)
		for i, want := range c.times[1:] {
			if got := table.Next(at(c.times[i])); got.Format(layout) != want {
				t.Errorf("%s: after %s comes %s, and should come %s", name, c.times[i], got, want)
			}
		}
	}
}

func TestDueIsTheLastOfTheTimesThatPassed(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		table := mustParse(t,
			rapid.SampledFrom([]string{"*/7 * * * *", "30 2 * * *", "*/20 0-3 * * *", "@weekly", "0 * * * 0"}).Draw(t, "expression"),
			rapid.SampledFrom([]string{"", "Europe/Berlin", "America/Havana", "Australia/Lord_Howe"}).Draw(t, "zone"))
		span := rapid.Int64Range(0, int64(9*24*time.Hour))
		last := at(rapid.SampledFrom([]string{"2030-03-08 00:00", "2030-03-30 00:00", "2030-10-05 00:00", "2030-10-26 00:00"}).Draw(t, "start")).
			Add(time.Duration(span.Draw(t, "last")))
		now := last.Add(time.Duration(span.Draw(t, "now")) - time.Hour)
		var want time.Time
		for next := table.Next(last); !next.After(now); next = table.Next(next) {
			want = next
		}
		if got := table.Due(last, now); !got.Equal(want) {
			t.Fatalf("from %s to %s, %s is due, and %s should be", last, now, got, want)
		}
	})
	now := at("2030-01-01 12:00")
	if got := mustParse(t, "* * * * *", "").Due(at("1990-01-01 00:00"), now); !got.Equal(now) {
		t.Errorf("after forty years, %s is due", got)
	}
}

func TestDeadline(t *testing.T) {
	for _, c := range []struct{ expression, since, want string }{
		{"@hourly", "2030-01-01 03:00", "2030-01-01 05:00"},
		{"* * * * *", "2030-01-01 03:00", "2030-01-01 03:12"},
		{"@monthly", "2030-01-01 03:00", "2030-02-01 06:00"},
		// The backup of 03:00 was dated by a clock that is behind.
		{"0 3 * * *", "2030-01-01 02:59", "2030-01-02 09:00"},
	} {
		if got := mustParse(t, c.expression, "").Deadline(at(c.since)); got.Format(layout) != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"0 3 * * *", "@daily", "TZ=", "1-5/2,7 ? * jan-mar sun", "@every 0s"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, expression string) {
		now := at("2030-03-30 12:00")
		if table, err := Parse(expression, "Europe/Berlin"); err == nil && !table.Next(now).After(now) {
			t.Errorf("%q is accepted, and its next time is %s", expression, table.Next(now))
		}
	})
}
