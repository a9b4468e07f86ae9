package kubectl

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"text/tabwriter"
	"unicode/utf8"

	"golang.org/x/term"
	"sigs.k8s.io/yaml"

	"github.com/codedvolume/codedvolume/internal/manager/placement"
	"github.com/codedvolume/codedvolume/internal/plain"
)

// format is the value of --output.
type outputFormat string

const (
	formatText outputFormat = ""
	formatJSON outputFormat = "json"
	formatYAML outputFormat = "yaml"
)

func (f *outputFormat) String() string { return string(*f) }

func (*outputFormat) Type() string { return "format" }

func (f *outputFormat) Set(value string) error {
	if *f = outputFormat(strings.ToLower(value)); *f != formatJSON && *f != formatYAML {
		return errors.New("use json or yaml")
	}
	return nil
}

// report is a command's result. Its JSON form is kept for good, and its text is for people.
type report interface{ text() string }

// maxRows is as many rows of one table as a terminal gets.
const maxRows = 20

// progress is a report of work that goes on. Where its text cannot be redrawn, its steps are printed as they change.
type progress interface {
	report
	steps() []step
}

// step is the state of one part of the work.
type step struct {
	// key names the part from one report to the next.
	key  string
	text string
	// milestone, unless it is empty, must change before the text is printed again.
	milestone string
	// farewell is printed when the part is no longer reported.
	farewell string
}

func textOf(steps []step) string {
	var text strings.Builder
	for _, s := range steps {
		text.WriteString(s.text)
	}
	return text.String()
}

// screen prints one report, or a series of them.
type screen struct {
	out    io.Writer
	format outputFormat
	last   string
	// told is not nil once steps have been printed. It has those of the last report.
	told []step
}

// show prints a report unless it is the same as the last. On a terminal, text replaces the last.
func (s *screen) show(r report) error {
	text, separator, err := s.render(r)
	if p, ok := r.(progress); ok && s.format == formatText && (s.told != nil || !s.canRedraw(text)) {
		_, err = io.WriteString(s.out, plain.Lines(s.news(p.steps())))
		return err
	}
	if err != nil || text == s.last {
		return err
	}
	if s.last == "" {
		separator = ""
	}
	s.last = text
	_, err = io.WriteString(s.out, separator+text)
	return err
}

// news returns the text of the steps that have changed since the last call.
func (s *screen) news(steps []step) string {
	before := map[string]string{}
	for _, old := range s.told {
		before[old.key] = cmp.Or(old.milestone, old.text)
	}
	var farewells, changes strings.Builder
	for _, now := range steps {
		if before[now.key] != cmp.Or(now.milestone, now.text) {
			changes.WriteString(now.text)
		}
		delete(before, now.key)
	}
	for _, old := range s.told {
		if _, gone := before[old.key]; gone {
			farewells.WriteString(old.farewell)
		}
	}
	s.told = steps
	return farewells.String() + changes.String()
}

// terminal returns the size of the terminal that the output goes to, or zeros.
func (s *screen) terminal() (width, height int) {
	if file, ok := s.out.(*os.File); ok && os.Getenv("TERM") != "dumb" {
		if width, height, err := term.GetSize(int(file.Fd())); err == nil && width > 0 {
			return width, height
		}
	}
	return 0, 0
}

// canRedraw reports whether the text would stay within reach of the cursor.
func (s *screen) canRedraw(text string) bool {
	width, height := s.terminal()
	return width > 0 && rowsOf(text, width) < height
}

func (s *screen) render(r report) (text, separator string, err error) {
	switch s.format {
	case formatJSON:
		data, err := json.MarshalIndent(r, "", "    ")
		return plain.JSON(data) + "\n", "", err
	case formatYAML:
		data, err := json.Marshal(r)
		if err == nil {
			// The converter refuses control characters that JSON leaves as they are, and reads their escapes.
			data, err = yaml.JSONToYAML([]byte(plain.Text(string(data))))
		}
		return plain.Lines(string(data)), "---\n", err
	default:
		text = plain.Lines(r.text())
		if width, _ := s.terminal(); width > 0 {
			return text, fmt.Sprintf("\x1b[%dF\x1b[J", rowsOf(s.last, width)), nil
		}
		return text, "\n", nil
	}
}

// rowsOf counts the rows that text takes on a terminal that wraps long lines.
func rowsOf(text string, width int) (rows int) {
	for line := range strings.Lines(text) {
		rows += max(1, (utf8.RuneCountInString(strings.TrimSuffix(line, "\n"))+width-1)/width)
	}
	return rows
}

// table aligns rows as kubectl does.
func table(rows [][]string) string {
	var text strings.Builder
	w := tabwriter.NewWriter(&text, 0, 0, 3, ' ', 0)
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = plain.Text(cell)
		}
		_, _ = fmt.Fprintln(w, strings.Join(cells, "\t"))
	}
	_ = w.Flush()
	return text.String()
}

// paragraphs joins the texts that are not empty, with a blank line between them.
func paragraphs(texts ...string) string {
	var kept []string
	for _, text := range texts {
		if text != "" {
			kept = append(kept, text)
		}
	}
	return strings.Join(kept, "\n")
}

func size(bytes int64) string { return placement.FormatBytes(bytes) }

// count writes a number with its noun.
func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}

// some lists a few of the names, and counts the rest.
func some(names []string) string {
	const most = 5
	if len(names) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:most], ", "), len(names)-most)
	}
	return strings.Join(names, ", ")
}
