package controllers

import (
	"path"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	"k8s.io/apimachinery/pkg/labels"
	"sigs.k8s.io/yaml"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

func TestTheChartsClassCanNameASecret(t *testing.T) {
	sh := (&world{TB: t}).shell()
	render := renderChart + " --show-only templates/storage.yaml --set storageClass.parameters."
	sh.run(render+"encryption.secretName=key", `encryption.secretName: "key"`)
	sh.run(render+"encryptionSecretName=key", `encryptionSecretName: "key"`)
	sh.fail(render+"encryption.secret=key", "cannot have 'encryption'.*encryption.secretName")
}

func TestTheChartClosesEnginesMetrics(t *testing.T) {
	sh := (&world{TB: t}).shell()
	objects := func(template, values string) []string {
		return strings.Split(sh.run(renderChart+" --show-only templates/"+template+".yaml --set "+values), "\n---\n")
	}
	engineWith := func(values string) *corev1.Pod {
		var config corev1.ConfigMap
		c, v := &cluster{}, newVolume("data", 2, 2)
		sh.must(yaml.Unmarshal([]byte(objects("manager", values)[0]), &config))
		sh.must(yaml.UnmarshalStrict([]byte(config.Data["manager.yaml"]), &c.options))
		v.Status.Attachment = &v1alpha1.Attachment{Pod: "engine"}
		return c.enginePod(v, node("n0"), "{}")
	}
	const flag, closed = "--metrics-token-file", "monitoring.serviceMonitor=true,monitoring.engineTokenSecret=scraper"
	if args := engineWith("monitoring.serviceMonitor=true").Spec.Containers[0].Args; slices.Contains(args, flag) {
		t.Errorf("by default an engine gets %q", args)
	}
	engine := engineWith(closed)
	container := engine.Spec.Containers[0]
	dir, key := path.Split(container.Args[slices.Index(container.Args, flag)+1])
	if secret := secretMountedAt(engine, path.Clean(dir)); secret == nil || secret.SecretName != "scraper" || !*secret.Optional {
		t.Errorf("the engine's token is in %+v", secret)
	}
	sh.contains(strings.Join(objects("monitoring", closed), ""), `credentials: {name: "scraper", key: `+key+"}")

	// Policies add up, so one that admitted everybody would undo a default denial.
	if policies := objects("networkpolicy", "networkPolicy.enabled=true"); len(policies) != 1 {
		t.Errorf("with no peers named, there are %d policies", len(policies))
	}
	var policy networkingv1.NetworkPolicy
	const peer = "networkPolicy.enabled=true,networkPolicy.engineMetricsFrom[0].namespaceSelector.matchLabels.team=ops"
	sh.must(yaml.UnmarshalStrict([]byte(objects("networkpolicy", peer)[1]), &policy))
	if rules := policy.Spec.Ingress; !labels.SelectorFromSet(policy.Spec.PodSelector.MatchLabels).Matches(labels.Set(engine.Labels)) ||
		len(rules) != 1 || rules[0].Ports[0].Port.IntVal != container.Ports[0].ContainerPort || len(rules[0].From) != 1 {
		t.Errorf("the engines' policy is %+v", policy.Spec)
	}
}
