package controllers

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/url"
	"reflect"
	"strconv"
	"sync"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
)

const (
	pluginComponent = "csi-node"
	// maxReportBytes bounds one node's answer.
	maxReportBytes = 4 << 20
)

// engineReports has the latest answer of each node whose CSI plugin answers. It is never modified.
type engineReports map[string]handoff.Reports

// on returns a node's word on an engine, or nil, and whether that node answers at all.
func (r engineReports) on(engine *v1alpha1.Attachment) (_ *handoff.Report, answers bool) {
	reports, answers := r[engine.Node]
	if report, ok := reports[string(engine.PodUID)]; ok {
		return &report, true
	}
	return nil, answers
}

// engineNews reports whether the nodes or the agents may have something new to say of the volume's engine.
func (v volumeView) engineNews(last, now engineReports) bool {
	engine := v.Status.Attachment
	if engine == nil {
		return false
	}
	before, _ := last.on(engine)
	after, _ := now.on(engine)
	for _, held := range v.health.Held {
		if held != nil && !held.Attached {
			return true
		}
	}
	return !reflect.DeepEqual(before, after)
}

// pluginPoller asks the CSI node plugins about their engines: one call a node, and none for a node without any.
type pluginPoller struct {
	port   int
	client *http.Client
	calls  sync.WaitGroup

	mu     sync.Mutex
	latest engineReports
	// asking has the nodes with a call under way, and silent those whose last one failed.
	asking, silent map[string]bool
}

func newPluginPoller(port int) *pluginPoller {
	return &pluginPoller{
		port: cmp.Or(port, handoff.ReportPort), latest: engineReports{}, asking: map[string]bool{}, silent: map[string]bool{},
		client: &http.Client{
			Transport: &http.Transport{IdleConnTimeout: callTimeout / 2}, Timeout: callTimeout,
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		},
	}
}

func (p *pluginPoller) close() {
	p.calls.Wait()
	p.client.CloseIdleConnections()
}

// poll starts the calls, and returns the answers to the earlier ones. So no node holds it up.
func (p *pluginPoller) poll(ctx context.Context, pods []corev1.Pod, volumes []v1alpha1.CodedVolume) engineReports {
	plugins, tags := addressed(pods, func(pod *corev1.Pod) string { return pod.Spec.NodeName }), map[string][]string{}
	for i := range volumes {
		if engine := volumes[i].Status.Attachment; engine != nil && engine.PodUID != "" && plugins[engine.Node] != nil {
			tags[engine.Node] = append(tags[engine.Node], string(engine.PodUID))
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	maps.DeleteFunc(p.latest, func(node string, _ handoff.Reports) bool { return tags[node] == nil })
	maps.DeleteFunc(p.silent, func(node string, _ bool) bool { return tags[node] == nil })
	for node, engines := range tags {
		if !p.asking[node] {
			p.asking[node] = true
			ip := plugins[node].Status.PodIP
			p.calls.Go(func() { p.refresh(ctx, node, ip, engines) })
		}
	}
	return maps.Clone(p.latest)
}

func (p *pluginPoller) refresh(ctx context.Context, node, ip string, tags []string) {
	reports, err := p.ask(ctx, ip, tags)
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.asking, node)
	if err == nil {
		p.latest[node], p.silent[node] = reports, false
		return
	}
	if !p.silent[node] && ctx.Err() == nil {
		log.FromContext(ctx).Error(err, "the CSI plugin does not answer, so failed filesystems and hung engines there go unseen", "node", node)
	}
	delete(p.latest, node)
	p.silent[node] = true
}

func (p *pluginPoller) ask(ctx context.Context, ip string, tags []string) (reports handoff.Reports, err error) {
	target := url.URL{
		Scheme: "http", Host: net.JoinHostPort(ip, strconv.Itoa(p.port)), Path: handoff.ReportPath,
		RawQuery: url.Values{handoff.TagParameter: tags}.Encode(),
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, target.String(), nil)
	if err != nil {
		return nil, err
	}
	response, err := p.client.Do(request)
	if err != nil {
		return nil, err
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s answers %s", target.Host, response.Status)
	}
	if err := json.NewDecoder(io.LimitReader(response.Body, maxReportBytes)).Decode(&reports); err != nil {
		return nil, fmt.Errorf("read the answer of %s: %w", target.Host, err)
	}
	return reports, nil
}
