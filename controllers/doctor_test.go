package controllers

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"path"
	"path/filepath"
	"strings"
	"testing"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	coordinationv1 "k8s.io/api/coordination/v1"
	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	storagev1 "k8s.io/api/storage/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/remotecommand"
	"k8s.io/streaming/pkg/httpstream"
	"k8s.io/streaming/pkg/httpstream/spdy"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// serveExec stands in for a node's kubelet, to which the API server passes `exec`. It runs the
// command on this machine, after a prefix. A container's log is the shell's file of its name.
func (s *shell) serveExec(name, prefix string) {
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasPrefix(r.URL.Path, "/containerLogs/") {
			http.ServeFile(w, r, filepath.Join(s.home, path.Base(r.URL.Path)+".log"))
			return
		}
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

// standStill leaves the agents running and stops all else, so that a test can say what the cluster is like.
func (w *world) standStill() {
	w.stopManager()
	w.kubelet.mu.Lock()
	w.Cleanup(w.kubelet.mu.Unlock)
	w.Cleanup(w.clear)
}

// lead renews the managers' lease, for long enough.
func (w *world) lead() {
	w.temporary(&coordinationv1.Lease{
		ObjectMeta: metav1.ObjectMeta{Namespace: operatorNamespace, Name: "codedvolume-manager"},
		Spec:       coordinationv1.LeaseSpec{HolderIdentity: new("a"), LeaseDurationSeconds: new(int32(3600)), RenewTime: new(metav1.NowMicro())},
	})
}

// runControlPlane makes every replica of the chart's Deployments, on n0 and n1.
func (w *world) runControlPlane() (pods []*corev1.Pod) {
	for _, name := range []string{"codedvolume-manager", "codedvolume-csi-controller"} {
		var deployment appsv1.Deployment
		w.get(operatorNamespace, name, &deployment)
		for i := range *deployment.Spec.Replicas {
			pods = append(pods, w.runTemplate(deployment.Spec.Template, fmt.Sprint(name, "-", i), fmt.Sprint("n", i)))
		}
	}
	return pods
}

// runPlugin gives a node its CSI plugin, registered with a kubelet.
func (s *shell) runPlugin(node string) *corev1.Pod {
	var plugin appsv1.DaemonSet
	s.get(operatorNamespace, "codedvolume-csi-node", &plugin)
	s.serveExec(node, "")
	s.temporary(&storagev1.CSINode{
		ObjectMeta: metav1.ObjectMeta{Name: node}, Spec: storagev1.CSINodeSpec{Drivers: []storagev1.CSINodeDriver{{Name: v1alpha1.DriverName, NodeID: node}}},
	})
	return s.runTemplate(plugin.Spec.Template, "csi-"+node, node)
}

func TestDoctor(t *testing.T) {
	w := newWorld(t, 7)
	sh := w.shell()
	w.standStill()
	setStatus := func(obj client.Object, format string, args ...any) {
		w.must(api.Status().Patch(t.Context(), obj, mergePatch(`{"status":`+format+`}`, args...)))
	}
	const space = `{"capacity":"100Gi","promised":"120Gi","keptFree":"25Gi","free":%q}`
	var plugins []*corev1.Pod
	for i := range 7 {
		plugins = append(plugins, sh.runPlugin(fmt.Sprint("n", i)))
		setStatus(w.storageNode(fmt.Sprint("n", i)), space, "50Gi")
	}
	sh.fail("kubectl coded doctor", "^manager: no pod of it is ready", "^csi-controller: no pod", "^n2 ok ok ok - -$", "No manager leads", "error: 2 of")
	w.lead()
	control := w.runControlPlane()
	sh.run("kubectl coded doctor", `^NODE CSI-NODE FUSE\+LOOP NETWORK AGENT SPACE$`, "^n2 ok ok ok ok ok$", "All 38 checks passed")
	sh.run("kubectl coded doctor n1 -o yaml", "it reaches all 7 running agents", "50Gi of 100Gi is free, and 120Gi is promised")
	sh.fail("kubectl coded doctor n9", "no part of CodedVolume runs on a node named n9")

	repo, nightly, paused := repositoryAt("http://127.0.0.1:1"), nightlySchedule("nightly"), nightlySchedule("paused")
	paused.Spec.Suspend = true
	for _, obj := range []client.Object{repo, nightly, paused} {
		w.must(api.Create(t.Context(), obj))
		setStatus(obj, `{"conditions":[{"type":"Ready","status":"False","reason":"Test","message":"it says why","lastTransitionTime":"2020-01-01T00:00:00Z"}]}`)
	}
	sh.fail("kubectl coded doctor", "^backups: BackupRepository offsite is not ready: it says why",
		"^backups: BackupSchedule default/nightly is not ready: it says why\n remedy: .*describe backupschedule -n default nightly", "error: 2 of 40")
	sh.run("kubectl delete backuprepository/offsite backupschedule/nightly")

	// These are the rights that the release asked for, at first without exec.
	w.temporary(readerRole("doctor", "codedvolume.io/storagenodes", "/pods"))
	w.grant("operator", "doctor", "")
	sh.fail("kubectl coded doctor --as operator", "^exec: no node's .*pods/exec", "^n2 ok - - ok ok$", "error: 1 of")
	w.grant("operator", "system:aggregate-to-edit", operatorNamespace)
	sh.run("kubectl coded doctor --as operator", "checks passed", "left out, since you may not read .*Nodes")

	// A node dies. At first nothing in the cluster says so.
	w.kubelet.processes[w.agentPod("n6").UID].stop()
	delete(w.kubelet.processes, w.agentPod("n6").UID)
	sh.serveExec("n6", "false ")
	sh.fail("kubectl coded doctor", "^n6 csi-node, agent: the node seems to be down", "^n5 ok ok ok ok ok$", "error: 2 of")
	setStatus(node("n6"), `{"conditions":[{"type":"Ready","status":"Unknown","message":"Kubelet stopped posting node status."}]}`)
	sh.fail("kubectl coded doctor", "^n6 FAILED - - FAILED -$", "^n6 csi-node, agent: the node is down.*\n remedy: .*kubectl coded evict n6", "error: 2 of")
	sh.run("kubectl coded doctor n5", "checks passed")

	const crashing = `{"containerStatuses":[{"name":%q,"image":"i","imageID":"","ready":false,"restartCount":4,"state":{"waiting":{"reason":"CrashLoopBackOff"}}}]}`
	setStatus(control[1], crashing, "manager")
	setStatus(control[2], crashing, "attacher")
	setStatus(plugins[2], crashing, "registrar")
	w.must(api.Delete(t.Context(), plugins[3], client.GracePeriodSeconds(0)))
	w.must(api.Delete(t.Context(), plugins[4], client.GracePeriodSeconds(60)))
	withoutDevices := sh.file("without-devices", `mount -t tmpfs none /dev && exec "$@"`)
	sh.serveExec("n0", "unshare --mount sh "+withoutDevices+" ")
	sh.serveExec("n5", "false ")
	setStatus(w.storageNode("n1"), space, "2Gi")
	sh.fail("kubectl coded doctor",
		"^manager: pod codedvolume-manager-1 is crash-looping.*\n remedy: .*logs --previous",
		"^csi-controller: .*container attacher has restarted 4 times",
		"^n0 ok FAILED ok ok ok$", "^n0 fuse.loop: open /dev/fuse: no such file.*\n remedy: .*modprobe -a fuse loop",
		"^n1 space: 2Gi of 100Gi is free.*\n remedy: grow the disk.*keepFree leaves another 25Gi",
		"^n2 csi-node: pod csi-n2 is crash-looping: container registrar",
		"^n3 csi-node: its pod is missing",
		"^n4 csi-node: pod csi-n4 is not ready.*\n remedy: .*kubeletDir",
		"^n5 csi-node: cannot run the checks in pod csi-n5: .*exit status 1")

	sh.run("kubectl patch lease -n codedvolume-system codedvolume-manager -p " + `'{"spec":{"leaseDurationSeconds":1,"renewTime":"2020-01-01T00:00:00.000000Z"}}'`)
	setStatus(control[1], `{"containerStatuses":null}`)
	sh.fail("kubectl coded doctor n0", "^manager: its pods are ready, but none leads")
}

// readerRole may list each GROUP/RESOURCE.
func readerRole(name string, resources ...string) *rbacv1.ClusterRole {
	role := &rbacv1.ClusterRole{ObjectMeta: metav1.ObjectMeta{Name: name}}
	for _, qualified := range resources {
		group, resource, _ := strings.Cut(qualified, "/")
		role.Rules = append(role.Rules, rbacv1.PolicyRule{APIGroups: []string{group}, Resources: []string{resource}, Verbs: []string{"list"}})
	}
	return role
}
