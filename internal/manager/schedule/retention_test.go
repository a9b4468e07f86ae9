package schedule

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
)

// pointsOf reads a letter for each point, oldest first: Good, Lossy, Failed or Unfinished. One in lower case is not managed.
func pointsOf(letters string) (points []Point) {
	for i, letter := range strings.Split(letters, "") {
		upper := strings.ToUpper(letter)
		points = append(points, Point{
			Name: fmt.Sprint(i), State: map[string]State{"G": Good, "L": Lossy, "F": Failed, "D": Damaged, "U": Unfinished}[upper],
			Time: time.Unix(int64(i), 0), Claim: "db", VolumeID: "now", Managed: letter == upper,
		})
	}
	return points
}

func TestSurplus(t *testing.T) {
	for _, c := range []struct {
		why, before string
		keep        int
		after       string
	}{
		{"the newest stay", "GGGG", 2, "..GG"},
		{"failed and unfinished ones push out no good one", "GGFFU", 2, "GGFFU"},
		{"failed ones are bounded", "GFFFFF", 1, "G...FF"},
		{"a failed one goes with the good ones of its time", "FGFG", 2, ".GFG"},
		{"failed ones push out no damaged one", "DDFFF", 2, "DD.FF"},
		{"good ones do", "DGDG", 2, ".GDG"},
		{"an unfinished one stays", "UGG", 1, "U.G"},
		{"the last that lost no block stays", "GGLLL", 2, ".G.LL"},
		{"until there is another", "GLLG", 2, "..LG"},
		{"others' are neither counted nor deleted", "gGGgg", 1, "g.Ggg"},
		{"the last one stays whatever is asked", "LL", 0, ".L"},
	} {
		after := []byte(c.before)
		for _, name := range HistoryOf(pointsOf(c.before), "db", "now").Surplus(Retention{Restorable: c.keep, Failed: 2}) {
			after[name[0]-'0'] = '.'
		}
		if string(after) != c.after {
			t.Errorf("%s: %s becomes %s, and should become %s", c.why, c.before, after, c.after)
		}
	}
}

func TestAHistoryIsOfOneVolume(t *testing.T) {
	points := pointsOf("GFGGFUgu")
	points[0].VolumeID, points[1].VolumeID, points[2].VolumeID = "before", "before", ""
	points[3].Claim, points[4].VolumeID, points[5].VolumeID = "other", "", ""
	history := HistoryOf(points, "db", "now")
	if want := (History{points[7], points[6], points[5], points[4]}); !slices.Equal(history, want) {
		t.Errorf("it is %v", history)
	}
	if history.Unfinished() != "5" || !history.LastSuccess().Equal(points[6].Time) || !history[2:].LastSuccess().IsZero() {
		t.Errorf("%q is unfinished, and the last success was at %s", history.Unfinished(), history.LastSuccess())
	}
}

func TestNamesAreValidAndDistinct(t *testing.T) {
	run := at("2030-01-02 03:04")
	// An upgrade in the middle of a run relies on the names staying the same.
	if got := Name("nightly", "db", run.In(time.FixedZone("", 3600))); got != "db-nightly-20300102-0304-839842eb" {
		t.Errorf("it is %s", got)
	}
	valid := regexp.MustCompile(`^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$`)
	names := []string{Name("b-c", "a", run), Name("c", "a-b", run), Name("c", "a-b", run.Add(time.Minute))}
	for length := range 250 {
		names = append(names, Name(strings.Repeat("s", 63), strings.Repeat("c", length+1)+".x", run))
	}
	for i, name := range names {
		if len(name) > maxNameBytes || !valid.MatchString(name) || slices.Contains(names[:i], name) {
			t.Errorf("%s is not valid, or is used twice", name)
		}
	}
}

func TestAClockThatIsAheadPutsNoSuccessInTheFuture(t *testing.T) {
	now := time.Unix(1000, 0)
	if got := (History{{State: Good, Time: now.AddDate(0, 1, 0), Seen: now}}).LastSuccess(); !got.Equal(now) {
		t.Errorf("the last success was at %s", got)
	}
}
