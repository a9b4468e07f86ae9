package controllers

import (
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/yaml"
)

const renderChart = "helm template codedvolume charts/codedvolume --kube-version 1.37.0"

func TestTheChartsNotesRunAsPrinted(t *testing.T) {
	sh := newWorld(t, 6).shell()
	_, notes, _ := strings.Cut(sh.run("helm install codedvolume charts/codedvolume --dry-run=client"), "\nNOTES:\n")
	examples := regexp.MustCompile(`(?m)(^  .*\n)+`).FindAllString(notes, -1)
	if len(examples) != 2 {
		t.Fatalf("want a watch and a volume in the notes:\n%s", notes)
	}
	sh.run(strings.Replace(examples[0], " --watch", "", 1), "^n5 True")
	sh.run("sh -e "+sh.file("pasted", examples[1]), "/data created$", "/data condition met$")
	sh.run("kubectl get pvc data", "^data Bound .* codedvolume ")
}

const unusualValues = `
image: {repository: mirror.example/product, tag: v9}
dataDir: /mnt/shards
maxFormatVersion: 1
keepFree: {shared: 30%}
repair: {bytesPerSecond: 10Mi}
rebalance: {enabled: false, concurrency: 9, bytesPerSecond: 50000000}
kubeletDir: /opt/k0s/kubelet
sidecars:
  provisioner: {image: mirror.example/provisioner}
  attacher: {image: mirror.example/attacher}
  resizer: {image: mirror.example/resizer}
  snapshotter: {image: mirror.example/snapshotter}
  registrar: {image: mirror.example/registrar}
agent: {nodeSelector: {pool: disks}, tolerations: [{key: disks, operator: Exists}]}
controlPlane: {nodeSelector: {pool: system}, tolerations: [{key: system, operator: Exists}]}
csiNode: {nodeSelector: {pool: apps}, tolerations: [{key: apps, operator: Exists}]}
`

func TestTheChartsValuesReachItsPods(t *testing.T) {
	sh := (&world{TB: t}).shell()
	render := renderChart + " --values " + sh.file("values.yaml", unusualValues)
	if left := regexp.MustCompile(`.*(/var/lib/|registry\.k8s\.io|codedvolume/codedvolume:).*`).FindAllString(sh.run(render), -1); left != nil {
		t.Errorf("defaults are left: %q", left)
	}
	same := func(what string, got, want any) {
		t.Helper()
		if !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, want %+v", what, got, want)
		}
	}
	placed := func(what string, selector map[string]string, tolerations []corev1.Toleration, pool string) {
		t.Helper()
		same(what+"'s nodeSelector", selector, map[string]string{"pool": pool})
		tolerations = slices.DeleteFunc(tolerations, func(t corev1.Toleration) bool { return t.Key == corev1.TaintNodeUnreachable })
		same(what+"'s tolerations", tolerations, []corev1.Toleration{{Key: pool, Operator: corev1.TolerationOpExists}})
	}
	objects := func(template string) []string {
		return strings.Split(sh.run(render+" --show-only templates/"+template+".yaml"), "\n---\n")
	}

	pods := map[string]corev1.PodSpec{}
	for template, want := range map[string]struct {
		pool     string
		sidecars []string
	}{
		"manager":        {"system", nil},
		"csi-controller": {"system", []string{"provisioner", "attacher", "resizer", "snapshotter"}},
		"csi-node":       {"apps", []string{"registrar"}},
	} {
		var workload appsv1.Deployment // A DaemonSet has its pod in the same place.
		rendered := objects(template)
		sh.must(yaml.Unmarshal([]byte(rendered[len(rendered)-1]), &workload))
		pod := workload.Spec.Template.Spec
		pods[template] = pod
		placed(template, pod.NodeSelector, pod.Tolerations, want.pool)
		images, wantImages := map[string]string{}, map[string]string{pod.Containers[0].Name: "mirror.example/product:v9"}
		for _, container := range pod.Containers {
			images[container.Name] = container.Image
		}
		for _, name := range want.sidecars {
			wantImages[name] = "mirror.example/" + name
		}
		same(template+"'s images", images, wantImages)
	}

	const kubelet = "/opt/k0s/kubelet"
	plugin := pods["csi-node"]
	same("the node plugin's directories", hostPaths(plugin),
		[]string{kubelet + "/plugins/codedvolume.io", kubelet + "/plugins_registry", kubelet, "/run/codedvolume"})
	same("the node plugin's mount of the kubelet's directory", plugin.Containers[0].VolumeMounts[2].MountPath, kubelet)
	sh.contains(strings.Join(plugin.Containers[1].Args, " "), "--kubelet-registration-path="+kubelet+"/plugins/codedvolume.io/csi.sock")

	var (
		config  corev1.ConfigMap
		options Options
	)
	sh.must(yaml.Unmarshal([]byte(objects("manager")[0]), &config))
	sh.must(yaml.UnmarshalStrict([]byte(config.Data["manager.yaml"]), &options))
	same("rebalancing", []any{options.Rebalance.Enabled, options.Rebalance.Concurrency, options.Rebalance.BytesPerSecond.Value()}, []any{false, 9, int64(50e6)})
	placed("agent", options.Agent.NodeSelector, options.Agent.Tolerations, "disks")
	same("an agent's directories", hostPaths(options.agentSpec("n0")), []string{"/mnt/shards"})
	same("an agent's arguments", options.Agent.Args, []string{"--keep-free-shared=30%", "--keep-free-dedicated=0", "--repair-rate=10Mi", "--max-format-version=1"})
}

func hostPaths(pod corev1.PodSpec) (paths []string) {
	for _, v := range pod.Volumes {
		if v.HostPath != nil {
			paths = append(paths, v.HostPath.Path)
		}
	}
	return paths
}

func TestTheChartRefusesMistypedValuesByName(t *testing.T) {
	sh := (&world{TB: t}).shell()
	for value, want := range map[string]string{
		"datadir=/mnt/shards":                      "'datadir' not allowed",
		"agent.nodeselector.pool=disks":            "/agent'.*'nodeselector' not allowed",
		"sidecars.resizer.tag=v2":                  "/sidecars/resizer'.*'tag' not allowed",
		"storageClass.parameters.constrution=Long": "storageClass.parameters.*'constrution': use k, r, construction",
		"kubeletDir=kubelet":                       "/kubeletDir'.*does not match",
		"manager.replicas=two":                     "/manager/replicas'.*want integer",
		"failover.enabled=no":                      "/failover/enabled'.*want boolean",
		"csiNode.tolerations=all":                  "/csiNode/tolerations'.*want array",
		"agent.nodeSelector.storage=true":          "/agent/nodeSelector/storage'.*want string",
		"keepFree.shared=95%":                      "/keepFree/shared'.*does not match",
		"maxFormatVersion=9":                       "/maxFormatVersion'.*maximum",
		"repair.bytesPerSecond=100MB":              "/repair/bytesPerSecond'.*does not match",
		"rebalance.bytesPerSecond=16":              "/rebalance/bytesPerSecond'.*minimum",
		"storageClass.reclaimPolicy=retain":        "/storageClass/reclaimPolicy'.*'Delete', 'Retain'",
	} {
		sh.fail(renderChart+" --set "+value, want)
	}
}
