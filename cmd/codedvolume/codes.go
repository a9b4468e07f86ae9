package main

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/codedvolume/codedvolume/internal/coding/construction"
	"github.com/codedvolume/codedvolume/internal/coding/gf"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

const codesLegend = `
SPACE is bytes stored for each byte of data. SURVIVES is nodes lost at once.
TRAFFIC and DISK READS are in shards, to rebuild one data shard / one parity shard.
ACCESS-OPTIMAL counts the data shards for which a helper reads just the 1/r that it sends.
LEAST FIELD is the smallest in which the code can be derived. Volumes use GF(256).
`

// maxShards is above k+r for every allowed shape.
const maxShards = 32

var constructions = []msrcode.Construction{msrcode.AccessOptimal, msrcode.Long, msrcode.ReedSolomon}

func newCodesCommand() *cobra.Command {
	var (
		k, r, nodes int
		verify      bool
	)
	cmd := &cobra.Command{
		Use:   "codes",
		Short: "Compare the codes for a k and r, or for a number of nodes",
		Long:  "Compare the codes for a k and r, or for a number of nodes.\n" + codesLegend,
		Example: `  codedvolume codes --k 8 --r 3 --verify
  codedvolume codes --nodes 9`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			shapes, err := codesOfShape(k, r)
			if cmd.Flags().Changed("nodes") {
				shapes, err = codesForNodes(nodes)
			}
			if err != nil {
				return err
			}
			return printCodes(cmd.OutOrStdout(), shapes, verify)
		},
	}
	cmd.Flags().IntVar(&k, "k", 4, "data shards")
	cmd.Flags().IntVar(&r, "r", 2, "parity shards")
	cmd.Flags().IntVar(&nodes, "nodes", 0, "list the widest codes that fit this many nodes")
	cmd.Flags().BoolVar(&verify, "verify", false, "check the subspace condition in each code's least field")
	cmd.MarkFlagsMutuallyExclusive("nodes", "k")
	cmd.MarkFlagsMutuallyExclusive("nodes", "r")
	return cmd
}

func codesOfShape(k, r int) ([]msrcode.Params, error) {
	var shapes []msrcode.Params
	for _, c := range constructions {
		if p := (msrcode.Params{K: k, R: r, Construction: c}); p.Validate() == nil {
			shapes = append(shapes, p)
		}
	}
	if len(shapes) == 0 {
		return nil, msrcode.Params{K: k, R: r}.Validate()
	}
	return shapes, nil
}

func codesForNodes(nodes int) ([]msrcode.Params, error) {
	nodes = min(nodes, maxShards)
	var shapes []msrcode.Params
	for r := 1; r < nodes; r++ {
		for _, c := range constructions {
			for k := nodes - r; k > 0; k-- {
				if p := (msrcode.Params{K: k, R: r, Construction: c}); p.Validate() == nil {
					shapes = append(shapes, p)
					break
				}
			}
		}
	}
	if len(shapes) == 0 {
		return nil, errors.New("every code needs at least 2 nodes")
	}
	return shapes, nil
}

func printCodes(out io.Writer, shapes []msrcode.Params, verify bool) error {
	rows := []string{"CODE\tK+R\tPARITY REPAIR\tSUB-CHUNKS\tSPACE\tSURVIVES\tTRAFFIC\tDISK READS\tACCESS-OPTIMAL\tLEAST FIELD"}
	for _, p := range shapes {
		more, err := codeRows(p, verify)
		if err != nil {
			return fmt.Errorf("%s %d+%d: %w", p.Construction, p.K, p.R, err)
		}
		rows = append(rows, more...)
	}
	rows = append(rows, "three replicas\t1+2\t-\t1\t3x\t2\t1 / 1\t1 / 1\t-\t-")
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	if _, err := fmt.Fprint(table, strings.Join(rows, "\n"), "\n", codesLegend); err != nil {
		return err
	}
	return table.Flush()
}

// codeRows returns a row for each kind of parity repair.
func codeRows(p msrcode.Params, verify bool) ([]string, error) {
	shape := fmt.Sprintf("%d+%d", p.K, p.R)
	cost := fmt.Sprintf("%sx\t%d", decimal(float64(p.K+p.R)/float64(p.K)), p.R)
	if p.Construction == msrcode.ReedSolomon {
		return []string{fmt.Sprintf("%s\t%s\t-\t1\t%s\t%d / %[4]d\t%[4]d / %[4]d\t-\t%v",
			p.Construction, shape, cost, p.K, leastFieldWith(p.K+p.R))}, nil
	}
	kind := construction.KindOf(p.R, p.Construction == msrcode.Long)
	set, err := construction.DeriveLeast(kind, kind.Groups(p.K))
	if err != nil {
		return nil, err
	}
	field := set.Field.String()
	if verify {
		if err := set.Check(); err != nil {
			return nil, fmt.Errorf("over %s: %w", field, err)
		}
		field += ", verified"
	}
	var rows []string
	for _, p.ParityRepair = range []msrcode.ParityRepair{msrcode.Optimal, msrcode.Decode} {
		code, err := msrcode.New(p)
		if err != nil {
			return nil, err
		}
		rows = append(rows, fmt.Sprintf("%s (%v)\t%s\t%s\t%d\t%s\t%s\t%s",
			p.Construction, kind, shape, p.ParityRepair, code.SubChunks(), cost, describeRepairs(code), field))
	}
	return rows, nil
}

// describeRepairs asks the code itself what each repair would read.
func describeRepairs(code *msrcode.Code) string {
	k, r := code.Params().K, code.Params().R
	var traffic, reads []float64 // by lost shard
	optimal := 0
	for lost := range k + r {
		if !code.CanRepair(lost) {
			traffic, reads = append(traffic, float64(k)), append(reads, float64(k))
			continue
		}
		helpers, subChunks := k+r-1, len(code.ProjectionSubChunks(lost))
		traffic = append(traffic, float64(helpers)/float64(r))
		reads = append(reads, float64(helpers*subChunks)/float64(code.SubChunks()))
		if lost < k && subChunks*r == code.SubChunks() {
			optimal++
		}
	}
	return fmt.Sprintf("%s / %s\t%s / %s\t%d of %d",
		extremes(traffic[:k]), extremes(traffic[k:]), extremes(reads[:k]), extremes(reads[k:]), optimal, k)
}

// leastFieldWith returns the smallest field with an element for each shard.
func leastFieldWith(shards int) *gf.Field {
	for q := shards; ; q++ {
		if f, err := gf.New(q); err == nil {
			return f
		}
	}
}

func extremes(values []float64) string {
	return strings.Join(slices.Compact([]string{decimal(slices.Min(values)), decimal(slices.Max(values))}), " or ")
}

func decimal(x float64) string { return strconv.FormatFloat(x, 'g', 3, 64) }
