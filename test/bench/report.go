package main

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// samples are the repeats of one measurement.
type samples []float64

func (s samples) median() float64 {
	if len(s) == 0 {
		return math.NaN()
	}
	sorted := slices.Sorted(slices.Values(s))
	return (sorted[(len(s)-1)/2] + sorted[len(s)/2]) / 2
}

// String gives the median, and the range if there is one.
func (s samples) String() string {
	if len(s) < 2 {
		return figure(s.median())
	}
	return fmt.Sprintf("%s (%s–%s)", figure(s.median()), figure(slices.Min(s)), figure(slices.Max(s)))
}

// ratioTo gives the ratio of the medians.
func (s samples) ratioTo(other samples) string { return figure(s.median() / other.median()) }

// figure gives about three digits.
func figure(x float64) string {
	switch {
	case math.IsNaN(x):
		return "–"
	case x >= 100:
		return strconv.FormatFloat(x, 'f', 0, 64)
	case x >= 10:
		return strconv.FormatFloat(x, 'f', 1, 64)
	}
	return strconv.FormatFloat(x, 'f', 2, 64)
}

// table is a Markdown table whose first row is its head.
type table [][]string

func (t *table) add(cells ...string) { *t = append(*t, cells) }

// cell is an entry under the head of its column.
type cell struct{ head, text string }

// addCells adds a row to a table whose columns depend on the peers. The first row also gives the head.
func (t *table) addCells(cells []cell) {
	var heads, texts []string
	for _, c := range cells {
		heads, texts = append(heads, c.head), append(texts, c.text)
	}
	if len(*t) == 0 {
		t.add(heads...)
	}
	t.add(texts...)
}

func (t table) String() string {
	var text strings.Builder
	for i, row := range t {
		fmt.Fprintf(&text, "| %s |\n", strings.Join(row, " | "))
		if i == 0 {
			fmt.Fprintf(&text, "|%s\n", strings.Repeat("---|", len(row)))
		}
	}
	return text.String()
}

// section is one part's share of the page.
type section struct {
	markdown string
	chart    string // SVG, or empty
}

// write replaces what lies between the part's two markers in the page.
func (s section) write(page, name string) error {
	text, err := os.ReadFile(page)
	if err != nil {
		return err
	}
	begin, end := "<!-- begin "+name+" -->\n", "<!-- end "+name+" -->"
	before, rest, _ := strings.Cut(string(text), begin)
	_, after, ok := strings.Cut(rest, end)
	if !ok {
		return fmt.Errorf("%s lacks the markers %q and %q", page, begin, end)
	}
	if s.chart != "" {
		file := "performance-" + name + ".svg"
		if err := os.WriteFile(filepath.Join(filepath.Dir(page), file), []byte(s.chart), 0o644); err != nil {
			return err
		}
		s.markdown = fmt.Sprintf("![The medians of the table below](%s)\n\n%s", file, s.markdown)
	}
	return os.WriteFile(page, []byte(before+begin+s.markdown+end+after), 0o644)
}

// panel is a group of bars on a scale of its own. The first bar is highlighted.
type panel struct {
	title  string
	labels []string
	values []float64
}

func chart(panels []panel) string {
	const line, left, longest = 20, 190, 380
	var body strings.Builder
	y := 0
	for _, p := range panels {
		y += line + 6
		fmt.Fprintf(&body, `<text x="8" y="%d" font-weight="bold">%s</text>`+"\n", y, p.title)
		for i, value := range p.values {
			y += line
			width, colour := longest*value/slices.Max(p.values), "#a6adb4"
			if i == 0 {
				colour = "#1f6feb"
			}
			fmt.Fprintf(&body, `<text x="16" y="%d">%s</text><rect x="%d" y="%d" width="%.0f" height="14" fill="%s"/><text x="%.0f" y="%d">%s</text>`+"\n",
				y, p.labels[i], left, y-12, width, colour, left+width+6, y, figure(value))
		}
	}
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="640" height="%d" font-family="sans-serif" font-size="13">`+
		"\n"+`<rect width="100%%" height="100%%" fill="white"/>`+"\n%s</svg>\n", y+12, &body)
}
