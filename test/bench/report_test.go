package main

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestSamplesGiveMedianAndRange(t *testing.T) {
	for want, s := range map[string]samples{"–": nil, "1.50": {1.5}, "20.0 (1.00–900)": {900, 1, 20}, "2.50 (1.00–4.00)": {4, 1, 3, 2}} {
		if got := s.String(); got != want {
			t.Errorf("%v: got %q, want %q", []float64(s), got, want)
		}
	}
}

func TestEveryPartHasItsPlaceInThePage(t *testing.T) {
	text, err := os.ReadFile("../../docs/performance.md")
	if err != nil {
		t.Fatal(err)
	}
	page := filepath.Join(t.TempDir(), "page.md")
	if err := os.WriteFile(page, text, 0o600); err != nil {
		t.Fatal(err)
	}
	s := section{chart: chart([]panel{{"title", []string{"a", "b"}, []float64{1, 2}}})}
	if err := xml.Unmarshal([]byte(s.chart), new(struct{})); err != nil {
		t.Errorf("the chart is not XML: %v", err)
	}
	for _, s.markdown = range []string{"FIRST\n", "SECOND\n"} {
		for _, p := range parts {
			if err := s.write(page, p.name); err != nil {
				t.Fatal(err)
			}
		}
	}
	text, _ = os.ReadFile(page)
	if strings.Contains(string(text), "FIRST") || strings.Count(string(text), "SECOND") != len(parts) {
		t.Errorf("the tables were not replaced:\n%s", text)
	}
}
