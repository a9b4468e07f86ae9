package process

import "testing"

// The manager calls such a volume Unavailable, since the shard that is behind cannot stand in for a whole one.
func TestKShardsOfWhichOneIsBehindAreUnavailable(t *testing.T) {
	t.Parallel()
	c := newVolume(t, fourTwo, 4*mib)
	c.KillAgents(0)
	e, m := filledVolume(t, c, 4*mib)
	m.detach(e)
	c.StartAgents()
	expectOutput(t, c.Command("status", "data"), "Degraded", "5/6", "Behind")
	c.KillAgents(4, 5)
	expectOutput(t, c.Command("status", "data"), "Unavailable", "3/6", "Behind")
}
