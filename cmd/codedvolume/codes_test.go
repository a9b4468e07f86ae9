package main

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// runCodes returns the table's rows below its heading, with cells joined by "|".
func runCodes(args string) ([]string, error) {
	var out strings.Builder
	cmd := newCodesCommand()
	cmd.SetArgs(strings.Fields(args))
	cmd.SetOut(&out)
	cmd.SetErr(&out)
	if err := cmd.Execute(); err != nil {
		return nil, err
	}
	table, _, _ := strings.Cut(out.String(), "\n\n")
	return strings.Split(regexp.MustCompile("  +").ReplaceAllString(table, "|"), "\n")[1:], nil
}

func TestCodesTable(t *testing.T) {
	const replicas = "three replicas|1+2|-|1|3x|2|1 / 1|1 / 1|-|-"
	for args, want := range map[string][]string{
		"--k 8 --r 3": {
			"AccessOptimal (C1)|8+3|Optimal|81|1.38x|3|3.33 / 3.33|3.33 / 3.33|8 of 8|GF(16)",
			"AccessOptimal (C1)|8+3|Decode|27|1.38x|3|3.33 / 8|3.33 / 8|8 of 8|GF(16)",
			"Long (C2)|8+3|Optimal|27|1.38x|3|3.33 / 3.33|3.33 or 10 / 3.33|6 of 8|GF(49)",
			"Long (C2)|8+3|Decode|9|1.38x|3|3.33 / 8|3.33 or 10 / 8|6 of 8|GF(49)",
			"ReedSolomon|8+3|-|1|1.38x|3|8 / 8|8 / 8|-|GF(11)",
			replicas,
		},
		"--nodes 3": {
			"ReedSolomon|2+1|-|1|1.5x|1|2 / 2|2 / 2|-|GF(3)",
			"ReedSolomon|1+2|-|1|3x|2|1 / 1|1 / 1|-|GF(3)",
			replicas,
		},
	} {
		if got, err := runCodes(args); err != nil || !slices.Equal(got, want) {
			t.Errorf("codes %s gave error %v and\n%s", args, err, strings.Join(got, "\n"))
		}
	}
}

func TestCodesForManyNodesAreTheWidest(t *testing.T) {
	rows, err := runCodes("--nodes 1000")
	for _, want := range []string{"(C)|14+2|", "(C1)|12+3|", "(C2)|16+3|", "ReedSolomon|16+4|"} {
		if !strings.Contains(strings.Join(rows, "\n"), want) {
			t.Errorf("no row has %q; error %v", want, err)
		}
	}
}

func TestCodesReproducesThePapersTables(t *testing.T) {
	for _, column := range []struct {
		name         string
		r, groupSize int
		fields       []int // by m, from 1
	}{
		{"AccessOptimal (C)", 2, 2, []int{2, 3, 4, 5, 7, 7, 8}},
		{"AccessOptimal (C1)", 3, 3, []int{4, 13, 16, 16}},
		{"Long (C2)", 3, 4, []int{16, 49, 64, 64}},
	} {
		subChunks := 1
		for i, q := range column.fields {
			m := i + 1
			subChunks *= column.r
			k := column.groupSize * m
			rows, err := runCodes(fmt.Sprintf("--k %d --r %d --verify", k, column.r))
			start := fmt.Sprintf("%s|%d+%d|Decode|%d|", column.name, k, column.r, subChunks)
			end := fmt.Sprintf("|%d of %d|GF(%d), verified", column.r*m, k, q)
			if !slices.ContainsFunc(rows, func(row string) bool { return strings.HasPrefix(row, start) && strings.HasSuffix(row, end) }) {
				t.Errorf("want a row %s…%s, got error %v and\n%s", start, end, err, strings.Join(rows, "\n"))
			}
		}
	}
}

func TestCodesRefusesImpossibleShapes(t *testing.T) {
	for args, want := range map[string]string{
		"--k 40":          "k from 2 to 14",
		"--r 0":           "r from 1 to 4",
		"--nodes 1":       "at least 2 nodes",
		"--nodes 6 --k 4": "[k nodes]",
	} {
		if _, err := runCodes(args); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("codes %s gave error %v, want %q in it", args, err, want)
		}
	}
}
