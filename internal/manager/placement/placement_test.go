package placement

import (
	"slices"
	"strings"
	"testing"
)

const gi = 1 << 30

// cluster makes a node of 100Gi for each word. A word's first letter is its zone.
func cluster(names string) []Disk {
	var nodes []Disk
	for name := range strings.FieldsSeq(names) {
		nodes = append(nodes, Disk{
			Place: Place(name), Labels: map[string]string{"zone": name[:1]}, Open: true,
			CapacityBytes: 100 * gi, FreeBytes: 100 * gi,
		})
	}
	return nodes
}

func TestChoose(t *testing.T) {
	tests := []struct {
		name    string
		nodes   string
		change  func([]Disk, *Request)
		count   int
		want    string
		wantErr string
	}{
		{name: "distinct nodes", nodes: "a1 a2 a3", count: 3, want: "a1 a2 a3"},
		{
			name: "too few nodes", nodes: "a1 a2 a3 a4", count: 6,
			wantErr: "needs 6 nodes with 2.5Gi free each, and 4 qualify",
		},
		{
			name: "a closed node", nodes: "a1 a2", count: 1, want: "a2",
			change: func(n []Disk, _ *Request) { n[0].Open = false },
		},
		{
			name: "least promised", nodes: "a1 a2", count: 1, want: "a2",
			change: func(n []Disk, _ *Request) { n[0].CommittedBytes = gi },
		},
		{
			name: "most free", nodes: "a1 a2", count: 1, want: "a2",
			change: func(n []Disk, _ *Request) { n[0].FreeBytes -= gi },
		},
		{
			name: "repairs are spread before load is", nodes: "a1 a2", count: 1, want: "a2",
			change: func(n []Disk, _ *Request) { n[0].Repairs, n[1].CommittedBytes = 1, 50*gi },
		},
		{
			name: "promises up to the limit", nodes: "a1", count: 1, want: "a1",
			change: func(n []Disk, _ *Request) { n[0].CommittedBytes = 194 * gi },
		},
		{
			name: "no promise past the limit", nodes: "a1", count: 1, wantErr: "0 qualify",
			change: func(n []Disk, _ *Request) { n[0].CommittedBytes = 196 * gi },
		},
		{
			name: "a full disk", nodes: "a1", count: 1, wantErr: "0 qualify",
			change: func(n []Disk, _ *Request) { n[0].FreeBytes = 2 * gi },
		},
		{
			name: "a disk that is into its reserve", nodes: "a1", count: 1, wantErr: "outside the agent's reserve, and 0 qualify",
			change: func(n []Disk, r *Request) { n[0].FreeBytes, r.ShardBytes = 2*gi-1, gi },
		},
		{
			name: "room for the data comes before load", nodes: "a1 a2", count: 1, want: "a2",
			change: func(n []Disk, r *Request) { n[0].IncomingBytes, n[1].CommittedBytes, r.StoredBytes = 1, 50*gi, 98*gi },
		},
		{
			name: "node selector", nodes: "a1 b1", count: 2, wantErr: "matching its nodeSelector, and 1 qualify",
			change: func(_ []Disk, r *Request) { r.NodeSelector = map[string]string{"zone": "b"} },
		},
		{
			name: "an empty value needs the label", nodes: "a1", count: 1, wantErr: "0 qualify",
			change: func(_ []Disk, r *Request) { r.NodeSelector = map[string]string{"fast": ""} },
		},
		{
			name: "even over domains", nodes: "a1 a2 a3 a4 b1 b2 c1 c2", count: 6, want: "a1 a2 b1 b2 c1 c2",
			change: func(_ []Disk, r *Request) { r.FailureDomain = "zone" },
		},
		{
			name: "no domain holds more than r", nodes: "a1 a2 a3 b1 b2 b3", count: 6,
			wantErr: "at most 2 shards in each zone, and 4 qualify",
			change:  func(_ []Disk, r *Request) { r.FailureDomain = "zone" },
		},
		{
			name: "a node without the domain label", nodes: "a1 b1", count: 2, wantErr: "labelled zone, and 1 qualify",
			change: func(n []Disk, r *Request) { n[0].Labels, r.FailureDomain = nil, "zone" },
		},
		{
			name: "a replacement counts the shards that stay", nodes: "a1 a2 a3 b1 b2", count: 1, want: "b2",
			change: func(_ []Disk, r *Request) { r.FailureDomain, r.Kept = "zone", []Place{"a1", "a2", "b1"} },
		},
		{
			name: "no spare", nodes: "a1 a2", count: 1, wantErr: "needs a spare node",
			change: func(_ []Disk, r *Request) { r.Kept, r.Avoid = []Place{"a1"}, []Place{"a2"} },
		},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			nodes, request := cluster(tt.nodes), Request{ShardBytes: 5 * gi, OvercommitPercent: 200, PerDomain: 2}
			if tt.change != nil {
				tt.change(nodes, &request)
			}
			chosen, err := Choose(nodes, request, tt.count)
			if tt.wantErr != "" {
				if err == nil || !strings.Contains(err.Error(), tt.wantErr) {
					t.Fatalf("error = %v, want %q", err, tt.wantErr)
				}
				return
			}
			var names []string
			for _, i := range chosen {
				names = append(names, string(nodes[i].Place))
			}
			slices.Sort(names)
			if got := strings.Join(names, " "); err != nil || got != tt.want {
				t.Fatalf("chose %q, %v; want %q", got, err, tt.want)
			}
		})
	}
}
