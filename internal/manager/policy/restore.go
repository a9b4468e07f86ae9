package policy

import (
	"time"

	"github.com/codedvolume/codedvolume/pkg/agent"
)

const (
	// A restore that fails waits for firstRestorePolls, and then twice as long each time, up to mostRestorePolls.
	firstRestorePolls = 5
	mostRestorePolls  = 300
	// restoreGrainBytes is more than an attempt that fails adds to the log, so that does not pass for progress.
	restoreGrainBytes = 1 << 20
)

// RestoreRetry returns how long a restore waits after so many failures in a row, which is at least one.
func RestoreRetry(failures int, pollInterval time.Duration) time.Duration {
	return time.Duration(min(firstRestorePolls<<min(failures-1, 16), mostRestorePolls)) * pollInterval
}

// RestoredBytes estimates how much of a backup of totalBytes a new volume holds, from the shards that answer.
// Its log has little else, and each shard has a kth of that.
func RestoredBytes(held []*agent.ShardStatus, totalBytes int64) (restored int64) {
	for _, shard := range held {
		if shard != nil {
			restored = max(restored, shard.StoredBytes*int64(shard.Volume.Code.K))
		}
	}
	return min(restored/restoreGrainBytes*restoreGrainBytes, totalBytes)
}
