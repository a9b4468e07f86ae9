package placement

import (
	"fmt"
	"math/rand/v2"
	"testing"
)

func TestShortlistAgreesWithChoose(t *testing.T) {
	const gib = 1 << 30
	outcomes := map[string]bool{}
	for seed := range uint64(300) {
		random := rand.New(rand.NewPCG(seed, 0))
		var disks []Disk
		for node := range 2 + random.IntN(10) {
			labels, repairs := map[string]string{"zone": []string{"", "a", "b", "c"}[random.IntN(4)], "tier": fmt.Sprint(random.IntN(2))}, random.IntN(3)
			for path := range 1 + random.IntN(3) {
				disks = append(disks, Disk{
					Place: PlaceOf(fmt.Sprint("n", node), fmt.Sprint("/", path)), Labels: labels, Tags: []string{fmt.Sprint(random.IntN(2))},
					Open: random.IntN(5) > 0, Suspect: random.IntN(5) == 0, Repairs: repairs,
					CapacityBytes: 100 * gib, FreeBytes: random.Int64N(100 * gib), CommittedBytes: random.Int64N(220 * gib),
				})
			}
		}
		list := NewShortlist(disks)
		for range 30 {
			r := Request{
				ShardBytes: random.Int64N(40 * gib), StoredBytes: random.Int64N(80 * gib), OvercommitPercent: 200, PerDomain: 1 + random.IntN(2),
				FailureDomain: []string{"", "zone"}[random.IntN(2)], DiskSelector: [][]string{nil, {"1"}}[random.IntN(2)],
				NodeSelector: []map[string]string{nil, {"tier": "1"}}[random.IntN(2)], Avoid: []Place{disks[random.IntN(len(disks))].Place},
			}
			for range 1 + random.IntN(4) {
				r.Kept = append(r.Kept, disks[random.IntN(len(disks))].Place)
			}
			var want int
			chosen, refusal := Choose(disks, r, 1)
			if refusal == nil {
				want = disks[chosen[0]].Repairs
			}
			if got, err := list.Repairs(r); got != want || fmt.Sprint(err) != fmt.Sprint(refusal) {
				t.Fatalf("seed %d: %+v gives %d and %v, not %d and %v", seed, r, got, err, want, refusal)
			}
			outcomes[fmt.Sprintf("%d %.12v", want, refusal)] = true
		}
	}
	if len(outcomes) < 5 {
		t.Errorf("only these came up: %v", outcomes)
	}
}
