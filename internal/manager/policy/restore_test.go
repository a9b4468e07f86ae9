package policy

import (
	"math"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/pkg/agent"
	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

func TestARestoreBacksOffToTenMinutes(t *testing.T) {
	for failures, want := range map[int]time.Duration{1: 10 * time.Second, 2: 20 * time.Second, 6: 320 * time.Second, 7: 10 * time.Minute, math.MaxInt32: 10 * time.Minute} {
		if got := RestoreRetry(failures, 2*time.Second); got != want {
			t.Errorf("after %d failures it waits %v, not %v", failures, got, want)
		}
	}
}

func TestARestoresProgressGoesByItsLongestShard(t *testing.T) {
	shard := func(bytes int64) *agent.ShardStatus {
		return &agent.ShardStatus{Volume: agent.Volume{Code: msrcode.Params{K: 4, R: 2}}, StoredBytes: bytes}
	}
	for want, held := range map[int64][]*agent.ShardStatus{
		0:        {nil, shard(8192)},
		8 << 20:  {shard(1 << 20), nil, shard(2<<20 + 8192)},
		10 << 20: {shard(3 << 20)},
	} {
		if got := RestoredBytes(held, 10<<20); got != want {
			t.Errorf("%d bytes count as restored, not %d", got, want)
		}
	}
}
