package controllers

import (
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/engine/backuppod"
	"github.com/codedvolume/codedvolume/internal/transport/peer"
)

const maxProgressBytes = 1 << 10

// progressPoller asks the backups' pods how far they are. Anyone could give the answers, so all that they decide is
// whether a backup gets a bounded number of further attempts.
type progressPoller struct {
	*cluster
	client *http.Client
	latest atomic.Pointer[map[types.UID]*backuppod.Progress]
}

func newProgressPoller(c *cluster) *progressPoller {
	p := &progressPoller{cluster: c, client: &http.Client{
		Transport: &http.Transport{DisableKeepAlives: true}, Timeout: callTimeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	p.latest.Store(new(map[types.UID]*backuppod.Progress))
	return p
}

// of returns nil for a pod that has not said.
func (p *progressPoller) of(pod types.UID) *v1alpha1.TransferProgress {
	return (*v1alpha1.TransferProgress)((*p.latest.Load())[pod])
}

// Start implements manager.Runnable.
func (p *progressPoller) Start(ctx context.Context) error {
	for peer.Sleep(ctx, p.options.PollInterval) == nil {
		pods, _ := p.ownPods(ctx, backupComponent, "") // The reconciler meets the same error.
		answers := make([]*backuppod.Progress, len(pods))
		var calls sync.WaitGroup
		for i := range pods {
			if pod := &pods[i]; pod.Status.PodIP != "" && engineRuns(pod) && !deleting(pod) {
				calls.Go(func() { answers[i] = p.ask(ctx, pod) })
			}
		}
		calls.Wait()
		latest := map[types.UID]*backuppod.Progress{}
		for i := range pods {
			latest[pods[i].UID] = answers[i]
		}
		p.latest.Store(&latest)
	}
	return nil
}

// ask returns nil if the pod does not answer.
func (p *progressPoller) ask(ctx context.Context, pod *corev1.Pod) (progress *backuppod.Progress) {
	target := "http://" + net.JoinHostPort(pod.Status.PodIP, strconv.Itoa(backuppod.ProgressPort)) + backuppod.ProgressPath
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, target, nil)
	if err != nil {
		return nil
	}
	response, err := p.client.Do(request)
	if err != nil {
		return nil
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusOK || json.NewDecoder(io.LimitReader(response.Body, maxProgressBytes)).Decode(&progress) != nil {
		return nil
	}
	return progress
}
