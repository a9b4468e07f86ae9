package agent

import (
	"hash/maphash"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/codedvolume/codedvolume/internal/quorum"
	"github.com/codedvolume/codedvolume/internal/transport/agentpb"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

var reportSeed = maphash.MakeSeed()

// reportCache has the reports of a client's last status, by a hash of their messages. Most shards say the same from
// one poll to the next, and a manager that holds two polls then holds those reports once. They are never modified.
type reportCache struct {
	mu   sync.Mutex
	last map[uint64]*quorum.Report
}

func (c *reportCache) decode(messages []*agentpb.ShardReport) ([]*quorum.Report, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var (
		encoded []byte
		err     error
	)
	reports, next := make([]*quorum.Report, len(messages)), make(map[uint64]*quorum.Report, len(messages))
	for i, m := range messages {
		if encoded, err = (proto.MarshalOptions{}).MarshalAppend(encoded[:0], m); err != nil {
			return nil, err
		}
		key := maphash.Bytes(reportSeed, encoded)
		if reports[i] = c.last[key]; reports[i] == nil {
			if reports[i], err = peer.Report(m); err != nil {
				return nil, err
			}
		}
		next[key] = reports[i]
	}
	c.last = next
	return reports, nil
}
