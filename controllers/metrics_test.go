package controllers

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	utilyaml "k8s.io/apimachinery/pkg/util/yaml"
	"sigs.k8s.io/controller-runtime/pkg/metrics"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/engine/blockdev"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
)

const monitoringDir = "../charts/codedvolume/monitoring/"

var metricName = regexp.MustCompile(`codedvolume_[a-z_]+`)

// scrape returns the lines of our own metrics.
func (w *world) scrape(url string) (page string) {
	w.Helper()
	response, err := http.Get(url + "/metrics")
	w.must(err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	w.must(err)
	if response.StatusCode != http.StatusOK {
		w.Fatalf("%s: %s", response.Status, body)
	}
	for line := range strings.Lines(string(body)) {
		if metricName.MatchString(line) {
			page += line
		}
	}
	return page
}

func (w *world) samples(page string) map[string]float64 {
	samples := map[string]float64{}
	for line := range strings.Lines(page) {
		if series, text, _ := strings.Cut(strings.TrimSpace(line), " "); series != "#" {
			value, err := strconv.ParseFloat(text, 64)
			w.must(err)
			samples[series] = value
		}
	}
	return samples
}

// startEngineProcess runs the real command in place of the kubelet's engine, which it fences.
func (s *shell) startEngineProcess(v *v1alpha1.CodedVolume) (url, device string, stop func()) {
	var secret corev1.Secret
	s.get(operatorNamespace, engineSecret(v.Status.VolumeID), &secret)
	for name, data := range secret.Data {
		s.file(name, string(data))
	}
	orders := ordersOf(s.enginePod(v))
	orders.FSType, orders.Format = "", false
	text, err := json.Marshal(orders)
	s.must(err)
	// The kubelet holds this port on 127.0.0.1, and gives out other addresses than this.
	address := net.JoinHostPort("127.78.0.1", strconv.Itoa(int(s.kubelet.port)))
	private := s.file("private-run", "mount -t tmpfs none /run && mkdir "+handoff.DeviceDir+` && exec "$@"`)
	cmd := s.command(fmt.Sprintf("unshare --mount sh %s codedvolume engine --orders %s --tls-dir %s --ready-address %s --tag %s",
		private, s.file("orders.json", string(text)), s.home, address, v.Status.Attachment.PodUID))
	cmd.Stderr = s.Output()
	cmd.Cancel, cmd.WaitDelay = func() error { return cmd.Process.Signal(syscall.SIGTERM) }, patience
	s.must(cmd.Start())
	s.enginePID = cmd.Process.Pid
	wait := sync.OnceValue(cmd.Wait)
	s.Cleanup(func() { _ = wait() })
	s.eventually("the engine's port", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	devices, err := handoff.Devices(fmt.Sprintf("/proc/%d/root%s", cmd.Process.Pid, handoff.DeviceDir), v.Status.VolumeID)
	s.must(err)
	// While it is held, its path cannot pass to another test's device.
	held, err := blockdev.Hold(s.Context(), devices[0].Path, devices[0].Tag)
	s.must(err)
	return "http://" + address, devices[0].Path, func() { s.must(errors.Join(held.Close(), cmd.Cancel(), wait())) }
}

func TestMetrics(t *testing.T) {
	w := newBackupWorld(t, 4)
	sh := w.shell()
	manager := httptest.NewServer(promhttp.HandlerFor(metrics.Registry, promhttp.HandlerOpts{}))
	defer manager.Close()
	const of = `{namespace="default",volume="data"}`
	await := func(series string, least, most float64) {
		t.Helper()
		w.eventually(fmt.Sprintf("%s to be from %v to %v", series, least, most), func() bool {
			value, ok := w.samples(w.scrape(manager.URL))["codedvolume_"+series]
			return ok && value >= least && value <= most
		})
	}

	v := w.create(newVolume("data", 2, 2))
	w.must(api.Create(t.Context(), newVolume("pending", 4, 2)))
	w.write(w.attach(v, "n0"), 0)
	await("volume_spare_shards"+of, 2, 2)
	await(`volume_claim_info{claim="data",claim_namespace="default",namespace="default",volume="data"}`, 1, 1)
	await("volume_size_bytes"+of, 64<<20, 64<<20)
	await("volume_stored_bytes"+of, 2*dataBytes, 3*dataBytes)
	await(`node_promised_bytes{node="n0"}`, 32<<20, 32<<20)
	await(`volume_ready{namespace="default",volume="pending"}`, 0, 0)
	w.patch(v, `{"spec":{"maxSnapshotSpace":"1Gi"}}`)
	await("volume_max_snapshot_bytes"+of, 1<<30, 1<<30)
	await("volume_snapshot_bytes"+of, 0, 0)

	home := v.Status.Shards[1].Node
	w.kubelet.setDown(home, true)
	await("volume_spare_shards"+of, 1, 1)
	await("volume_lost_shards"+of, 1, 1)
	await(`volume_phase{namespace="default",phase="Degraded",volume="data"}`, 1, 1)
	await(`node_up{node="`+home+`"}`, 0, 0)
	w.must(os.RemoveAll(filepath.Join(w.kubelet.dir, home)))
	w.kubelet.setDown(home, false)
	repair := w.awaitRepair(v, 1, home)
	await("repair_rebuilt_bytes_total", dataBytes/2, dataBytes/2*1.2)
	await("repair_transferred_bytes_total", float64(repair.BytesTransferred), dataBytes/2*1.5*1.2)
	await("volume_lost_shards"+of, 0, 0)

	w.runSchedule(w.addSchedule("nightly"), v.Name, time.Hour)
	await(`backup_last_data_bytes{claim="data",claim_namespace="default",repository="vault"}`, dataBytes, dataBytes)
	await(`backup_overdue{claim="data",claim_namespace="default",schedule="nightly"}`, 0, 0)
	await(`backup_repository_backups{repository="vault"}`, 1, 1)

	engine, device, stop := sh.startEngineProcess(v)
	defer stop()
	sh.run("dd if=/dev/urandom of=" + device + " bs=1M seek=8 count=3 iflag=fullblock oflag=direct conv=fsync")
	sh.run("dd if=" + device + " of=/dev/null bs=1M count=2 iflag=direct")
	served := w.samples(w.scrape(engine))
	by := func(name, op string) float64 {
		return served[fmt.Sprintf(`codedvolume_io_%s{namespace="default",op=%q,volume="data"}`, name, op)]
	}
	if by("bytes_total", "write") != 3<<20 || by("bytes_total", "read") < 2<<20 || by("duration_seconds_count", "flush") < 1 ||
		by("duration_seconds_sum", "flush") <= 0 || served["codedvolume_volume_live_bytes"+of] != dataBytes+3<<20 {
		t.Errorf("after writing 3 MiB and reading 2, the engine serves %v", served)
	}

	page := w.scrape(manager.URL) + w.scrape(engine)
	sh.run("promtool check metrics <" + sh.file("metrics.txt", page))
	sh.checkNames(page)
	sh.checkDashboard(w.samples(page))
	sh.checkMonitor(w.enginePod(v))
}

// checkNames demands that alerts and the dashboard name only what is served, and that the manual lists just that.
func (s *shell) checkNames(page string) {
	for _, path := range []string{monitoringDir + "alerts.yaml", monitoringDir + "dashboard.json", "../docs/monitoring.md"} {
		text, err := os.ReadFile(path)
		s.must(err)
		names := metricName.FindAllString(string(text), -1)
		if len(names) == 0 {
			s.Errorf("%s names no metric", path)
		}
		for _, name := range names {
			if !slices.Contains(metricName.FindAllString(page, -1), name) {
				s.Errorf("%s names %s, which is not served", path, name)
			}
		}
		for _, family := range regexp.MustCompile(`# TYPE (\S+)`).FindAllStringSubmatch(page, -1) {
			if filepath.Ext(path) == ".md" && !slices.Contains(names, family[1]) {
				s.Errorf("%s lacks %s", path, family[1])
			}
		}
	}
}

// checkDashboard has Prometheus run each query on the samples. Each must find something.
func (s *shell) checkDashboard(samples map[string]float64) {
	text, err := os.ReadFile(monitoringDir + "dashboard.json")
	s.must(err)
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	s.must(json.Unmarshal(text, &dashboard))

	test := "tests:\n- interval: 1m\n  input_series:\n"
	for _, series := range slices.Sorted(maps.Keys(samples)) {
		test += fmt.Sprintf("  - {series: %q, values: '%f+0x5'}\n", series, samples[series])
	}
	test += "  promql_expr_test:\n"
	variables := strings.NewReplacer("$namespace", "default", "$volume", "data", "$__rate_interval", "4m", "$__range", "5m")
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			test += fmt.Sprintf("  - {expr: %q, eval_time: 5m, exp_samples: [{labels: '{}', value: 1}]}\n",
				"count("+variables.Replace(target.Expr)+") > bool 0")
		}
	}
	s.matches(test, "histogram_quantile")
	s.run("promtool test rules "+s.file("dashboard.yaml", test), "SUCCESS")
}

// checkMonitor follows the chart's ServiceMonitor to the ports of the manager and of an engine.
func (s *shell) checkMonitor(engine *corev1.Pod) {
	type object struct {
		metav1.PartialObjectMetadata
		Spec json.RawMessage
		Data map[string]string
	}
	rendered := s.run("helm template codedvolume charts/codedvolume --kube-version 1.37.0 --show-only templates/monitoring.yaml " +
		"--set monitoring.serviceMonitor=true,monitoring.alerts=true,monitoring.dashboard=true,monitoring.labels.release=kps")
	byKind := map[string][]object{}
	for decoder := utilyaml.NewYAMLToJSONDecoder(strings.NewReader(rendered)); ; {
		var o object
		err := decoder.Decode(&o)
		if errors.Is(err, io.EOF) {
			break
		}
		s.must(err)
		byKind[o.Kind] = append(byKind[o.Kind], o)
	}
	s.run("promtool check rules "+s.file("rules.json", string(byKind["PrometheusRule"][0].Spec)), "SUCCESS")
	if shipped := byKind["ConfigMap"][0]; !json.Valid([]byte(shipped.Data["codedvolume.json"])) || shipped.Labels["release"] != "kps" {
		s.Errorf("the dashboard's ConfigMap is %+v", shipped)
	}

	var monitor struct {
		Selector  metav1.LabelSelector
		Endpoints []struct{ Port string }
	}
	s.must(json.Unmarshal(byKind["ServiceMonitor"][0].Spec, &monitor))
	var manager appsv1.Deployment
	s.get(operatorNamespace, "codedvolume-manager", &manager)
	for _, pod := range []corev1.PodTemplateSpec{manager.Spec.Template, {ObjectMeta: engine.ObjectMeta, Spec: engine.Spec}} {
		if !slices.ContainsFunc(byKind["Service"], func(service object) bool {
			var spec corev1.ServiceSpec
			s.must(json.Unmarshal(service.Spec, &spec))
			port := pod.Spec.Containers[0].Ports[0]
			return labels.SelectorFromSet(monitor.Selector.MatchLabels).Matches(labels.Set(service.Labels)) &&
				labels.SelectorFromSet(spec.Selector).Matches(labels.Set(pod.Labels)) && spec.Ports[0].Name == monitor.Endpoints[0].Port &&
				spec.Ports[0].TargetPort.StrVal == port.Name && spec.Ports[0].Port == port.ContainerPort
		}) {
			s.Errorf("nothing leads Prometheus to the %s", pod.Labels[componentLabel])
		}
	}
}

func TestAlerts(t *testing.T) {
	(&world{TB: t}).shell().run("promtool test rules controllers/testdata/alerts.yaml", "SUCCESS")
	rules, err := os.ReadFile(monitoringDir + "alerts.yaml")
	if err != nil {
		t.Fatal(err)
	}
	for _, expr := range regexp.MustCompile(`expr: .*by \(namespace, volume.*`).FindAllString(string(rules), -1) {
		if !strings.HasSuffix(expr, "codedvolume:volume_claim") {
			t.Errorf("an alert does not name the volume's claim: %s", expr)
		}
	}
}
