package controllers

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	authorizationv1 "k8s.io/api/authorization/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/wait"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// sccAPI is how a cluster shows that it is OpenShift.
const sccAPI = `
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata: {name: securitycontextconstraints.security.openshift.io}
spec:
  group: security.openshift.io
  scope: Cluster
  names: {kind: SecurityContextConstraints, plural: securitycontextconstraints}
  versions: [{name: v1, served: true, storage: true, schema: {openAPIV3Schema: {type: object}}}]
`

// pods returns one pod of each part, as it would be created from what is installed.
func (s *site) pods() []*corev1.Pod {
	s.Helper()
	var (
		deployments appsv1.DeploymentList
		daemonSets  appsv1.DaemonSetList
		config      corev1.ConfigMap
		c           cluster
	)
	s.must(s.api.List(s.Context(), &deployments))
	s.must(s.api.List(s.Context(), &daemonSets))
	s.must(s.api.Get(s.Context(), client.ObjectKey{Namespace: operatorNamespace, Name: "codedvolume-manager"}, &config))
	s.must(yaml.UnmarshalStrict([]byte(config.Data["manager.yaml"]), &c.options))
	c.options.Pods.Image = "codedvolume"

	node := metav1.ObjectMeta{Name: "n0", UID: "1"}
	agent, err := c.agentPod(&v1alpha1.StorageNode{ObjectMeta: node}, &diskView{place: policy.Place(node.Name)})
	s.must(err)
	volume := newVolume("data", 2, 2)
	volume.Status.VolumeID, volume.Status.Attachment = strings.Repeat("a", 32), &v1alpha1.Attachment{Pod: "engine"}
	pods := []*corev1.Pod{agent, c.enginePod(volume, &corev1.Node{ObjectMeta: node}, "{}")}
	for _, d := range deployments.Items {
		pods = append(pods, podOf(d.Name, d.Spec.Template))
	}
	for _, d := range daemonSets.Items {
		pods = append(pods, podOf(d.Name, d.Spec.Template))
	}
	if len(pods) < 5 {
		s.Fatalf("only %d parts are installed", len(pods))
	}
	return pods
}

func hasHostPath(pod *corev1.Pod) bool { return len(hostPaths(pod.Spec)) > 0 }

// fitsRestrictedSCC follows restricted-v2, for a namespace whose IDs and SELinux level cannot be known beforehand.
func fitsRestrictedSCC(pod *corev1.Pod) bool {
	p := cmp.Or(pod.Spec.SecurityContext, &corev1.PodSecurityContext{})
	return !hasHostPath(pod) && p.RunAsUser == nil && p.FSGroup == nil && p.SELinuxOptions == nil &&
		!slices.ContainsFunc(slices.Concat(pod.Spec.InitContainers, pod.Spec.Containers), func(container corev1.Container) bool {
			c := container.SecurityContext
			return c.Privileged != nil || c.RunAsUser != nil || c.SELinuxOptions != nil || len(c.Capabilities.Add) > 0
		})
}

// refusedByOpenShift names the pods that no SCC admits. Like OpenShift, it asks RBAC about the pod's service account.
func (s *site) refusedByOpenShift() (names []string) {
	s.Helper()
	for _, pod := range s.pods() {
		review := &authorizationv1.SubjectAccessReview{Spec: authorizationv1.SubjectAccessReviewSpec{
			User: accountUser(cmp.Or(pod.Spec.ServiceAccountName, "default")),
			ResourceAttributes: &authorizationv1.ResourceAttributes{
				Namespace: pod.Namespace, Verb: "use", Group: "security.openshift.io", Resource: "securitycontextconstraints", Name: "privileged",
			},
		}}
		s.must(s.api.Create(s.Context(), review))
		if review.Status.Allowed && !hasHostPath(pod) {
			s.Errorf("%s may use the privileged SCC, and has no need of it", pod.Name)
		}
		if !review.Status.Allowed && !fitsRestrictedSCC(pod) {
			names = append(names, pod.Name)
		}
	}
	return names
}

func TestThePartsAreAdmittedAsOnGKEAndOpenShift(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	const upgrade = "upgrade --install codedvolume charts/codedvolume --reset-values --set crds.install=false"
	manager, _ := s.as("codedvolume-manager")
	admit := func(pod *corev1.Pod) error { return manager.Create(t.Context(), pod.DeepCopy(), client.DryRunAll) }

	s.helm(upgrade + " --set resourceQuota.enabled=false")
	if err := admit(s.pods()[0]); err == nil || !strings.Contains(err.Error(), "insufficient quota to match these scopes") {
		t.Errorf("an agent with no quota: %v", err)
	}

	s.helm(upgrade)
	for _, pod := range s.pods() {
		// Admission reads quotas from a cache.
		var err error
		_ = wait.PollUntilContextTimeout(t.Context(), 100*time.Millisecond, patience, true, func(context.Context) (bool, error) {
			err = admit(pod)
			return err == nil, nil
		})
		s.must(err)
		for _, container := range pod.Spec.Containers {
			c := container.SecurityContext
			if hasHostPath(pod) && c.Privileged == nil && (c.SELinuxOptions == nil || c.SELinuxOptions.Type != "spc_t") {
				t.Errorf("SELinux would keep %s of %s out of the node's directories", container.Name, pod.Name)
			}
		}
	}
	if refused := s.refusedByOpenShift(); len(refused) != len(s.pods()) {
		t.Errorf("of the pods for other platforms, OpenShift would refuse only %q", refused)
	}

	s.run("kubectl apply -f " + s.file("scc.yaml", sccAPI))
	s.run("kubectl wait --for=condition=Established crd/securitycontextconstraints.security.openshift.io")
	s.helm(upgrade)
	if refused := s.refusedByOpenShift(); refused != nil {
		t.Errorf("after Helm, OpenShift would refuse %q", refused)
	}

	s.helm("uninstall codedvolume")
	s.run("kubectl apply --server-side --force-conflicts -k config/openshift")
	if refused := s.refusedByOpenShift(); refused != nil {
		t.Errorf("after kustomize, OpenShift would refuse %q", refused)
	}

	// Argo CD passes the cluster's APIs.
	if s.run(renderChart+" --api-versions security.openshift.io/v1") != s.run(renderChart+" --set openshift=true") ||
		s.run(renderChart+" --api-versions security.openshift.io/v1 --set openshift=false") != s.run(renderChart) {
		t.Error("helm template does not go by the value openshift, and then by the APIs")
	}
}
