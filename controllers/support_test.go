package controllers

import (
	"archive/tar"
	"compress/gzip"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/transport/pki"
)

func TestVersion(t *testing.T) {
	w := newWorld(t, 4)
	sh := w.shell()
	v := w.create(newVolume("data", 2, 2))
	w.attach(v, "n3")
	w.standStill()
	sh.run("codedvolume version", `^codedvolume dev.*, go1\.`)
	sh.run("kubectl coded version --client --kubeconfig /dev/null", "^kubectl-coded dev")
	sh.fail("kubectl coded version --kubeconfig /dev/null", "^kubectl-coded dev", "no cluster is configured")

	// The engine has the tag of the others, and is of the release, which lacks the command.
	runs := func(pod *corev1.Pod, id string) {
		pod.Spec.Containers[0].Image = w.options.Pods.Image
		w.must(api.Update(t.Context(), pod))
		pod.Status.ContainerStatuses = []corev1.ContainerStatus{{Name: pod.Spec.Containers[0].Name, ImageID: "example.com/cv@sha256:" + id}}
		w.must(api.Status().Update(t.Context(), pod))
	}
	for _, pod := range append(w.runControlPlane(), sh.runPlugin("n0"), w.agentPod("n0"), w.agentPod("n1"), w.agentPod("n2"), w.agentPod("n3")) {
		runs(pod, "beef")
	}
	runs(w.enginePod(v), "0a1d")
	sh.serveExec("n3", "sh "+sh.file("release", `echo 'codedvolume: unknown command "version" for "codedvolume"' >&2; exit 1`)+" ")
	sh.run("kubectl coded version", "^manager 2 dev.* codedvolume:1 beef$", "^agent 4 dev", "^csi-node 1 dev", "^csi-controller 1 dev",
		`^engine 1 0\.1\.0 codedvolume:1 0a1d$`, "engines run another build .0.1.0. than the manager.*: default/data$")

	w.grant("viewer", "system:aggregate-to-view", operatorNamespace)
	sh.run("kubectl coded version --as viewer", "^engine 1 unknown", "engines run another build .*: pod engine-")
}

// bundle runs the command, and returns the files by their names within the folder, and their total size.
func (s *shell) bundle(flags string) (files map[string]string, bytes int) {
	s.Helper()
	path := filepath.Join(s.TempDir(), "bundle.tar.gz")
	s.run("kubectl coded support-bundle --file "+path+" "+flags, "^Wrote "+path)
	s.fail("kubectl coded support-bundle --file "+path, "file exists")
	file, err := os.Open(path)
	s.must(err)
	defer file.Close()
	unzipped, err := gzip.NewReader(file)
	s.must(err)
	files = map[string]string{}
	for archive := tar.NewReader(unzipped); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return files, bytes
		}
		s.must(err)
		text, err := io.ReadAll(archive)
		s.must(err)
		_, name, _ := strings.Cut(header.Name, "/")
		files[name], bytes = string(text), bytes+len(text)
	}
}

func TestTheSupportBundleHoldsNoSecret(t *testing.T) {
	w := newWorld(t, 4)
	sh := w.shell()
	v := w.create(newVolume("data", 2, 2))
	w.attach(v, "n0")
	w.standStill()
	w.lead()
	w.addTenant()
	manager := w.runControlPlane()[0]
	plugin := sh.runPlugin("n0")

	// No pattern would tell this one from any other word.
	const planted = "hunterhunter"
	for _, namespace := range []string{operatorNamespace, userNamespace} {
		w.must(api.Create(t.Context(), &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: "codedvolume-x"}, StringData: map[string]string{"k": planted}}))
	}
	w.temporary(&corev1.ConfigMap{ObjectMeta: metav1.ObjectMeta{Namespace: operatorNamespace, Name: "codedvolume-x"}, Data: map[string]string{"k": planted}})
	w.temporary(&storagev1.StorageClass{ObjectMeta: metav1.ObjectMeta{Name: "leaky"}, Provisioner: v1alpha1.DriverName, Parameters: map[string]string{"x": planted}})
	var claim corev1.PersistentVolumeClaim
	w.get(v.Namespace, v.Name, &claim)
	backups := []client.Object{repositoryAt("http://127.0.0.1:1"), nightlySchedule("nightly"), &v1alpha1.VolumeBackup{
		ObjectMeta: metav1.ObjectMeta{Namespace: userNamespace, Name: "monday"}, Spec: v1alpha1.VolumeBackupSpec{RepositoryName: "offsite", ClaimName: v.Name},
	}}
	for _, obj := range backups {
		w.must(api.Create(t.Context(), obj))
	}
	for _, obj := range append(backups, v, &claim, node("n0"), w.storageNode("n0"), manager) {
		w.patch(obj, `{"metadata":{"annotations":{"note":%q,"kubectl.kubernetes.io/last-applied-configuration":%[1]q}}}`, planted)
	}
	env := []corev1.EnvVar{{Name: "X", Value: planted}}
	injected := corev1.PodTemplateSpec{ObjectMeta: metav1.ObjectMeta{Labels: manager.Labels}, Spec: *manager.Spec.DeepCopy()}
	injected.Spec.Containers[0].Env = env
	injected.Spec.Containers[0].Args = []string{"--api-token", planted, "--password=" + planted}
	injected.Spec.Containers = append(injected.Spec.Containers, corev1.Container{Name: "proxy", Image: "mesh", Args: []string{planted}, Env: env})
	w.runTemplate(injected, "injected", "n0")
	w.runTemplate(corev1.PodTemplateSpec{Spec: corev1.PodSpec{Containers: []corev1.Container{{Name: "app", Image: planted}}}}, "neighbour", "n0")
	sh.file("proxy.log", planted)

	token := strings.TrimSpace(sh.run("kubectl create token codedvolume-manager -n " + operatorNamespace))
	secrets := []string{planted, base64.StdEncoding.EncodeToString([]byte(planted)), token[len(token)-30:]}
	log := "url=https://me:" + planted + "@example.com Authorization: Bearer " + token + "\n"
	var stored corev1.SecretList
	w.must(api.List(t.Context(), &stored))
	keys := [][]byte{adminConfig.KeyData}
	for _, secret := range stored.Items {
		if key := secret.Data[pki.KeyFile]; key != nil {
			keys = append(keys, key)
		}
	}
	if len(keys) < 3 {
		t.Fatal("the operator has made no keys")
	}
	for _, key := range keys {
		log += fmt.Sprintf("%s\nkey=%[1]q\n%s\n", key, base64.StdEncoding.EncodeToString(key))
		secrets = append(secrets, base64.StdEncoding.EncodeToString(key)[60:100])
		for line := range strings.Lines(string(key)) {
			if line = strings.TrimSpace(line); len(line) > 8 {
				secrets = append(secrets, line)
			}
		}
	}
	sh.file("manager.log", log+"the last line\n")
	sh.file("driver.log", strings.Repeat("a line of a talkative driver, which goes on and on\n", 8000)+"the last line\n")
	w.must(api.Create(t.Context(), &corev1.Event{
		ObjectMeta:     metav1.ObjectMeta{Namespace: operatorNamespace, Name: "leak"},
		InvolvedObject: corev1.ObjectReference{Kind: "Pod", Namespace: operatorNamespace, Name: manager.Name}, Message: "it said " + log,
	}))

	files, bytes := sh.bundle("--max-size 1Mi")
	for name, text := range files {
		for _, secret := range secrets {
			if strings.Contains(text, secret) {
				t.Errorf("%s holds %q", name, secret)
			}
		}
	}
	for name, want := range map[string]string{
		"objects/codedvolumes.yaml": v.Status.VolumeID, "objects/persistentvolumes.yaml": pvName(v), "objects/persistentvolumeclaims.yaml": "name: data",
		"objects/pods.yaml": "image: mesh", "objects/events.yaml": "it said", "objects/configmaps.yaml": "overcommitPercent", "objects/nodes.yaml": "name: n3",
		"objects/storageclasses.yaml": "leaky", "status.txt": "default/data", "doctor.txt": "FAILED", "version.txt": "engine",
		"logs/" + manager.Name + "/manager.log": "the last line", "logs/" + plugin.Name + "/driver.log": "the last line",
		"objects/backuprepositories.yaml": "bucket: backups", "objects/backupschedules.yaml": "name: nightly", "objects/volumebackups.yaml": "name: monday",
		// Only n0 has a kubelet.
		"missing.txt": "logs/agent-n1/agent.log",
	} {
		if !strings.Contains(files[name], want) {
			t.Errorf("%s lacks %q", name, want)
		}
	}
	w.contains(files["missing.txt"], "the start of logs/"+plugin.Name+"/driver.log: cut short")
	if bytes > 1<<20 {
		t.Errorf("it holds %d bytes", bytes)
	}

	files, _ = sh.bundle("--as tenant")
	w.contains(files["objects/codedvolumes.yaml"], v.Status.VolumeID)
	w.contains(files["objects/volumebackups.yaml"], "name: monday")
	w.contains(files["status.txt"], "default/data")
	w.contains(files["missing.txt"], `objects/pods.yaml: pods is forbidden`)
}
