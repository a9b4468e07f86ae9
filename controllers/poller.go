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

	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/internal/transport/addressee"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

const (
	// callTimeout bounds a call to an agent. One that takes longer is silent.
	callTimeout = 10 * time.Second
	// pollPatience is how long a poll waits for slow agents before it uses their last answers.
	pollPatience = time.Second
	// patiencePerAgent is added to that, since the manager itself takes time over each answer.
	patiencePerAgent = 2 * time.Millisecond
	// firstCalls bounds the agents that a new manager is connecting to at once. With thousands of handshakes, all would time out.
	firstCalls = 32
)

var errNotPolled = errors.New("its agent has not answered yet")

// poller asks each agent for its status: one call an agent, however many volumes there are.
type poller struct {
	port        int32
	dialOptions []grpc.DialOption
	agents      map[policy.Place]*polledAgent
	polled      bool
}

// polledAgent is the connection to one agent pod, and its latest answer.
type polledAgent struct {
	pod     types.UID
	address string
	client  *agent.Client

	mu sync.Mutex
	// asked is when the running call began, and zero if none runs.
	asked  time.Time
	latest *policy.Answer
}

func newPoller(port int32, security []grpc.DialOption) *poller {
	return &poller{port: port, dialOptions: security, agents: map[policy.Place]*polledAgent{}}
}

// poll asks all agents at once, so that their answers describe nearly the same moment. It also returns
// the client of each.
func (p *poller) poll(ctx context.Context, pods []corev1.Pod) (policy.Survey, map[policy.Place]*agent.Client, error) {
	if err := p.connect(pods); err != nil {
		return nil, nil, err
	}
	var calls sync.WaitGroup
	turns := make(chan struct{}, firstCalls)
	for _, a := range p.agents {
		if !p.polled {
			turns <- struct{}{}
			// A silent agent gives up its turn early.
			release := sync.OnceFunc(func() { <-turns })
			timer := time.AfterFunc(pollPatience/2, release)
			a.begin()
			calls.Go(func() {
				a.ask(ctx)
				timer.Stop()
				release()
			})
		} else if known, ok := a.begin(); ok && known {
			calls.Go(func() { a.ask(ctx) })
		} else if ok {
			// An agent that is known to be silent holds up no poll.
			go a.ask(ctx)
		}
	}
	done := make(chan struct{})
	go func() {
		calls.Wait()
		close(done)
	}()
	overdue := pollPatience + time.Duration(len(p.agents))*patiencePerAgent
	patience := overdue
	if !p.polled {
		// A new manager has no last answers, and must not take slow agents for lost.
		patience = callTimeout
	}
	select {
	case <-done:
	case <-time.After(patience):
	}
	p.polled = true

	survey, clients := make(policy.Survey, len(p.agents)), make(map[policy.Place]*agent.Client, len(p.agents))
	for place, a := range p.agents {
		survey[place], clients[place] = a.last(overdue), a.client
	}
	return survey, clients, ctx.Err()
}

func (p *poller) connect(pods []corev1.Pod) error {
	wanted := addressed(pods, agentPlace)
	for place, a := range p.agents {
		if pod := wanted[place]; pod == nil || pod.UID != a.pod || p.addressOf(pod) != a.address {
			_ = a.client.Close()
			delete(p.agents, place)
		}
	}
	for place, pod := range wanted {
		if p.agents[place] != nil {
			continue
		}
		address := p.addressOf(pod)
		client, err := agent.Dial(address, append(slices.Clone(p.dialOptions), addressee.DialOption(string(place)))...)
		if err != nil {
			return err
		}
		p.agents[place] = &polledAgent{pod: pod.UID, address: address, client: client, latest: &policy.Answer{Address: address, Err: errNotPolled}}
	}
	return nil
}

func (p *poller) addressOf(pod *corev1.Pod) string {
	return net.JoinHostPort(pod.Status.PodIP, strconv.Itoa(int(p.port)))
}

func (p *poller) close() { _ = p.connect(nil) }

// addressed returns, by a key, the pods whose address can be trusted. A dead node's
// pod still shows its address after that has passed to another agent.
func addressed[K comparable](pods []corev1.Pod, key func(*corev1.Pod) K) map[K]*corev1.Pod {
	byIP := map[string][]*corev1.Pod{}
	for i := range pods {
		if pod := &pods[i]; pod.Status.PodIP != "" && !deleting(pod) && !podEnded(pod) {
			byIP[pod.Status.PodIP] = append(byIP[pod.Status.PodIP], pod)
		}
	}
	byKey := map[K]*corev1.Pod{}
	for _, claimants := range byIP {
		var trusted []*corev1.Pod
		for _, pod := range claimants {
			if len(claimants) == 1 || podReady(pod) {
				trusted = append(trusted, pod)
			}
		}
		if len(trusted) == 1 {
			byKey[key(trusted[0])] = trusted[0]
		}
	}
	return byKey
}

// begin claims the agent for one call. It also reports whether an answer is to be expected.
func (a *polledAgent) begin() (expected, ok bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if ok = a.asked.IsZero(); ok {
		a.asked = time.Now()
	}
	return a.latest.Err == nil || errors.Is(a.latest.Err, errNotPolled), ok
}

func (a *polledAgent) last(overdue time.Duration) *policy.Answer {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.asked.IsZero() || time.Since(a.asked) < overdue {
		return a.latest
	}
	late := *a.latest
	late.Overdue = true
	return &late
}

func (a *polledAgent) ask(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	status, err := a.client.Status(ctx)
	answer := policy.NewAnswer(a.address, status, err)

	a.mu.Lock()
	defer a.mu.Unlock()
	a.asked, a.latest = time.Time{}, answer
}
