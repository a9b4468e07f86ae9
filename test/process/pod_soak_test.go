//go:build soak

package process

import "testing"

// Each of these waits out a limit of 20 s.

func TestAResumeThatWaitsEndsWhenItIsOfNoUse(t *testing.T) {
	t.Parallel()
	for cause, stop := range map[string]bool{"its consumer is gone": false, "may be lost": true} {
		t.Run(cause, func(t *testing.T) {
			t.Parallel()
			p, s, waiting := startStuckResume(t, newVolume(t, twoOne, mib))
			p.Orders.Abandoned, p.Orders.Stop = !stop, stop
			p.SendOrders()
			s.expectFailed(waiting)
			expectOver(t, p, "engine", cause)
			expectOver(t, p, "holder", cause)
		})
	}
}
