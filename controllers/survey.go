package controllers

import (
	"context"
	"errors"
	"net"
	"slices"
	"strconv"
	"sync"
	"time"

	"google.golang.org/grpc"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/codedvolume/codedvolume/internal/transport/addressee"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

const (
	// callTimeout bounds a call to an agent. One that takes longer is silent.
	callTimeout = 10 * time.Second
	// pollPatience is how long a round waits for slow agents before it uses their last answers.
	pollPatience = time.Second
)

var errNotPolled = errors.New("its agent has not answered yet")

// report is one agent's latest answer. It is never modified.
type report struct {
	address string
	client  *agent.Client
	// err is why there is no answer. Status and shards are then empty.
	err error
	// overdue is set if the agent has owed a newer answer for a while.
	overdue bool
	status  agent.Status
	shards  map[string]*agent.ShardStatus // by volume ID
}

// survey holds a report for each node whose agent has an address.
type survey map[string]*report

func (s survey) answers(node string) bool { return s[node] != nil && s[node].err == nil }

// shard returns what a node holds of a volume, or nil.
func (s survey) shard(node, volumeID string) *agent.ShardStatus {
	if !s.answers(node) {
		return nil
	}
	return s[node].shards[volumeID]
}

func (s survey) address(node string) string {
	if s[node] == nil {
		return ""
	}
	return s[node].address
}

// poller asks each agent for its status: one call an agent, however many volumes there are.
type poller struct {
	port        int32
	dialOptions []grpc.DialOption
	links       map[string]*link // by node
	polled      bool
}

// link is the connection to one agent pod.
type link struct {
	pod types.UID

	mu sync.Mutex
	// asked is when the running call began, and zero if none runs.
	asked  time.Time
	latest *report
}

func newPoller(port int32, security []grpc.DialOption) *poller {
	return &poller{port: port, dialOptions: security, links: map[string]*link{}}
}

// poll asks all agents at once, so that their answers describe nearly the same moment.
func (p *poller) poll(ctx context.Context, pods []corev1.Pod) (survey, error) {
	if err := p.connect(pods); err != nil {
		return nil, err
	}
	var calls sync.WaitGroup
	for _, l := range p.links {
		if known, ok := l.begin(); ok && (known || !p.polled) {
			calls.Go(func() { l.ask(ctx) })
		} else if ok {
			// An agent that is known to be silent holds up no round.
			go l.ask(ctx)
		}
	}
	done := make(chan struct{})
	go func() {
		calls.Wait()
		close(done)
	}()
	patience := pollPatience
	if !p.polled {
		// A new manager has no last answers, and must not take slow agents for lost.
		patience = callTimeout
	}
	select {
	case <-done:
	case <-time.After(patience):
	}
	p.polled = true

	s := make(survey, len(p.links))
	for node, l := range p.links {
		s[node] = l.last()
	}
	return s, ctx.Err()
}

func (p *poller) connect(pods []corev1.Pod) error {
	wanted := addressed(pods)
	for node, l := range p.links {
		if pod := wanted[node]; pod == nil || pod.UID != l.pod || p.addressOf(pod) != l.last().address {
			_ = l.last().client.Close()
			delete(p.links, node)
		}
	}
	for node, pod := range wanted {
		if p.links[node] != nil {
			continue
		}
		client, err := agent.Dial(p.addressOf(pod), append(slices.Clone(p.dialOptions), addressee.DialOption(node))...)
		if err != nil {
			return err
		}
		p.links[node] = &link{pod: pod.UID, latest: &report{address: p.addressOf(pod), client: client, err: errNotPolled}}
	}
	return nil
}

func (p *poller) addressOf(pod *corev1.Pod) string {
	return net.JoinHostPort(pod.Status.PodIP, strconv.Itoa(int(p.port)))
}

func (p *poller) close() { _ = p.connect(nil) }

// addressed returns, by node, the agent pods whose address can be trusted. A dead node's
// pod still shows its address after that has passed to another agent.
func addressed(pods []corev1.Pod) map[string]*corev1.Pod {
	byIP := map[string][]*corev1.Pod{}
	for i := range pods {
		if pod := &pods[i]; pod.Status.PodIP != "" && !deleting(pod) && !podEnded(pod) {
			byIP[pod.Status.PodIP] = append(byIP[pod.Status.PodIP], pod)
		}
	}
	byNode := map[string]*corev1.Pod{}
	for _, claimants := range byIP {
		var trusted []*corev1.Pod
		for _, pod := range claimants {
			if len(claimants) == 1 || podReady(pod) {
				trusted = append(trusted, pod)
			}
		}
		if len(trusted) == 1 {
			byNode[trusted[0].Spec.NodeName] = trusted[0]
		}
	}
	return byNode
}

// begin claims the link for one call. It also reports whether an answer is to be expected.
func (l *link) begin() (expected, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if ok = l.asked.IsZero(); ok {
		l.asked = time.Now()
	}
	return l.latest.err == nil || errors.Is(l.latest.err, errNotPolled), ok
}

func (l *link) last() *report {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.asked.IsZero() || time.Since(l.asked) < pollPatience {
		return l.latest
	}
	late := *l.latest
	late.overdue = true
	return &late
}

func (l *link) ask(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	r := &report{address: l.last().address, client: l.last().client}
	r.status, r.err = r.client.Status(ctx)
	r.shards = make(map[string]*agent.ShardStatus, len(r.status.Shards))
	for i := range r.status.Shards {
		r.shards[r.status.Shards[i].Volume.ID.String()] = &r.status.Shards[i]
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	l.asked, l.latest = time.Time{}, r
}
