package controllers

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/util/remotecommand"
	"k8s.io/streaming/pkg/httpstream"
	"k8s.io/streaming/pkg/httpstream/spdy"
	"sigs.k8s.io/controller-runtime/pkg/client"
)

// serveExec stands in for a node's kubelet, to which the API server passes `exec`. It runs the
// command on this machine, after a prefix.
func (s *shell) serveExec(name, prefix string) {
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, err := httpstream.Handshake(r, w, []string{remotecommand.StreamProtocolV4Name}); err != nil {
			return
		}
		const wanted = 3 // error, stdout and stderr
		opened := make(chan httpstream.Stream, wanted)
		conn := spdy.NewResponseUpgrader().UpgradeResponse(w, r, func(stream httpstream.Stream, replied <-chan struct{}) error {
			go func() {
				<-replied
				opened <- stream
			}()
			return nil
		})
		if conn == nil {
			return
		}
		defer conn.Close()
		streams := map[string]httpstream.Stream{}
		for range wanted {
			select {
			case stream := <-opened:
				defer stream.Close()
				streams[stream.Headers().Get(corev1.StreamType)] = stream
			case <-time.After(patience):
				return
			}
		}
		cmd := s.command(prefix + strings.Join(r.URL.Query()[corev1.ExecCommandParam], " "))
		cmd.Stdout, cmd.Stderr = streams[corev1.StreamTypeStdout], streams[corev1.StreamTypeStderr]
		outcome := `{"status":"Success"}`
		if err := cmd.Run(); err != nil {
			outcome = fmt.Sprintf(`{"status":"Failure","message":%q}`, err)
		}
		_, _ = io.WriteString(streams[corev1.StreamTypeError], outcome)
	}))
	s.Cleanup(server.Close)
	s.must(api.Status().Patch(s.Context(), node(name), mergePatch(
		`{"status":{"addresses":[{"type":"InternalIP","address":"127.0.0.1"}],"daemonEndpoints":{"kubeletEndpoint":{"Port":%d}}}}`,
		server.Listener.Addr().(*net.TCPAddr).Port)))
}

// runTemplate makes a ready pod of one of the chart's workloads.
func (w *world) runTemplate(template corev1.PodTemplateSpec, name, node string) *corev1.Pod {
	pod := &corev1.Pod{ObjectMeta: *template.ObjectMeta.DeepCopy(), Spec: *template.Spec.DeepCopy()}
	pod.Namespace, pod.Name, pod.Spec.NodeName = operatorNamespace, name, node
	w.must(api.Create(w.Context(), pod))
	w.must(api.Status().Patch(w.Context(), pod, mergePatch(`{"status":{"phase":"Running","conditions":[{"type":"Ready","status":"True"}]}}`)))
	return pod
}

func TestDoctor(t *testing.T) {
	w := newWorld(t, 3)
	sh := w.shell()
	// The agents run on, and all else stands still, so that the test can say what the cluster is like.
	w.stopManager()
	w.kubelet.mu.Lock()
	t.Cleanup(w.kubelet.mu.Unlock)
	t.Cleanup(w.clear)
	setFree := func(node, free string) {
		w.must(api.Status().Patch(t.Context(), w.storageNode(node), mergePatch(`{"status":{"capacity":"100Gi","free":%q}}`, free)))
	}

	var plugin appsv1.DaemonSet
	w.get(operatorNamespace, "codedvolume-csi-node", &plugin)
	for _, name := range []string{"n0", "n1", "n2"} {
		w.runTemplate(plugin.Spec.Template, "csi-"+name, name)
		sh.serveExec(name, "")
		setFree(name, "50Gi")
	}
	sh.fail("kubectl coded doctor", "^manager: no pod of it is ready", "^csi-controller: no pod", "2 of 17 checks failed")
	for _, name := range []string{"codedvolume-manager", "codedvolume-csi-controller"} {
		var deployment appsv1.Deployment
		w.get(operatorNamespace, name, &deployment)
		w.runTemplate(deployment.Spec.Template, name, "n0")
	}
	sh.run("kubectl coded doctor", `^NODE CSI-NODE FUSE\+LOOP NETWORK AGENT SPACE$`, "^n2 ok ok ok ok ok$", "All 17 checks passed")
	sh.run("kubectl coded doctor n1 -o yaml", "it reaches all 3 running agents", "50Gi of 100Gi is free")
	sh.fail("kubectl coded doctor n9", "no part of CodedVolume runs on a node named n9")

	withoutDevices := sh.file("without-devices", `mount -t tmpfs none /dev && exec "$@"`)
	sh.serveExec("n0", "unshare --mount sh "+withoutDevices+" ")
	setFree("n1", "2Gi")
	w.kubelet.processes[w.agentPod("n2").UID].stop()
	delete(w.kubelet.processes, w.agentPod("n2").UID)
	w.must(api.Status().Patch(t.Context(), w.storageNode("n2"), mergePatch(`{"status":{"conditions":null}}`)))
	sh.serveExec("n2", "false ")
	sh.fail("kubectl coded doctor",
		"^n0 ok FAILED FAILED ok ok$", "^n1 ok ok FAILED ok FAILED$", "^n2 FAILED - - FAILED -$",
		"^n0 fuse.loop: open /dev/fuse: no such file.*\n remedy: .*modprobe -a fuse loop",
		"^n1 network: it cannot reach the agents on n2 .*connection refused.*\n remedy: .*NetworkPolicies",
		"^n1 space: 2Gi of 100Gi is free.*\n remedy: grow the disk",
		"^n2 csi-node: cannot run the checks in pod csi-n2: .*exit status 1",
		"^n2 agent: .*\n remedy: .*kubectl coded evict n2")

	var stuck corev1.Pod
	w.get(operatorNamespace, "csi-n1", &stuck)
	w.must(api.Delete(t.Context(), &stuck, client.GracePeriodSeconds(60)))
	sh.fail("kubectl coded doctor n1", "pod csi-n1 is not ready.*\n remedy: .*kubeletDir")
}
