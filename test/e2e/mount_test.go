//go:build e2e

package e2e

import (
	"fmt"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	podresource "k8s.io/component-helpers/resource"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/test/e2e/testbed"
)

// mountingManifest takes the pod's node, its requests and its claim. The scheduler places it.
const mountingManifest = `
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: app}
spec:
  selector: {matchLabels: {app: app}}
  template:
    metadata: {labels: {app: app}}
    spec:
      terminationGracePeriodSeconds: 1
      nodeSelector: {kubernetes.io/hostname: %s}
      containers:
        - name: app
          image: codedvolume/tools:dev
          imagePullPolicy: Never
          command: [sleep, infinity]
          resources: {requests: {%s}}
          volumeMounts: [{name: data, mountPath: /data}]
      volumes:
        - {name: data, persistentVolumeClaim: {claimName: %s}}
`

// sidecarManifest gives every engine a container that is never ready and ignores SIGTERM for an hour.
const sidecarManifest = `
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicy
metadata: {name: e2e-sidecar}
spec:
  reinvocationPolicy: Never
  matchConstraints:
    objectSelector: {matchLabels: {app.kubernetes.io/component: engine}}
    resourceRules: [{apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods]}]
  mutations:
    - patchType: JSONPatch
      jsonPatch:
        expression: >
          [JSONPatch{op: "add", path: "/spec/terminationGracePeriodSeconds", value: 3600},
           JSONPatch{op: "add", path: "/spec/containers/0", value: Object.spec.containers{
             name: "a-proxy", image: "codedvolume/tools:dev", imagePullPolicy: "Never", command: ["sleep", "infinity"],
             readinessProbe: Object.spec.containers.readinessProbe{exec: Object.spec.containers.readinessProbe.exec{command: ["false"]}}}}]
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicyBinding
metadata: {name: e2e-sidecar}
spec: {policyName: e2e-sidecar}
`

// allThatIsFree returns the requests of a pod that just fits a node.
func allThatIsFree(name string) string {
	GinkgoHelper()
	var node corev1.Node
	var pods corev1.PodList
	Expect(cluster.Get("", name, &node)).To(Succeed())
	Expect(cluster.List(&pods, client.MatchingFields{"spec.nodeName": name})).To(Succeed())
	cpu, memory := node.Status.Allocatable.Cpu().MilliValue(), node.Status.Allocatable.Memory().Value()
	for i := range pods.Items {
		requests := podresource.PodRequests(&pods.Items[i], podresource.PodResourcesOptions{})
		cpu, memory = cpu-requests.Cpu().MilliValue(), memory-requests.Memory().Value()
	}
	return fmt.Sprintf("cpu: %dm, memory: %d", cpu, memory)
}

func appUID() string {
	return kubectl("get pod app-0 --ignore-not-found --output jsonpath={.metadata.uid}")
}

var _ = Describe("A mount", func() {
	It("kills nothing on a full node, grows ext4 whenever its pod starts, and is synced for a clone", soak, func() {
		volume := cluster.CreateVolume(namespace, "data", "size: 256Mi")
		node := volume.Nodes()[0]
		run := func(requests, claim string) {
			GinkgoHelper()
			cluster.Apply(namespace, fmt.Sprintf(mountingManifest, node, requests, claim))
			Eventually(inApp).WithArguments("echo up").Should(Equal("up\n"))
		}
		const sizeMiB = "df -m --output=size /data | tail -1"

		By("starting a pod that just fits")
		run(allThatIsFree(node), "data")
		Expect(kubectl("events")).NotTo(MatchRegexp("Preempt|OutOf"))
		Expect(systemPod(volume.Status().Attachment.Pod).Spec.PriorityClassName).To(Equal("system-node-critical"))
		Expect(inApp("printf kept >/data/file")).To(BeEmpty())

		By("growing it while its pod is stopped")
		kubectl("delete statefulset app")
		awaitDetached(volume)
		requestSize("data", "512Mi")
		Eventually(kubectl).WithArguments("get pvc data --output jsonpath={.status.conditions}").Should(ContainSubstring("FileSystemResizePending"))
		run("", "data")
		Eventually(claimCapacity).WithArguments("data").Should(Equal("512Mi"))
		Expect(numberInApp(sizeMiB)).To(BeNumerically(">", 430))

		By("growing it while its pod runs, and restarting that")
		requestSize("data", "1Gi")
		Eventually(kubectl).WithArguments("get pvc data --output jsonpath={.status}").
			Should(MatchRegexp(`restart its pod|"capacity":{"storage":"1Gi"}`))
		restartApp()
		Eventually(claimCapacity).WithArguments("data").Should(Equal("1Gi"))
		Expect(numberInApp(sizeMiB)).To(BeNumerically(">", 900))
		Expect(inApp("cat /data/file")).To(Equal("kept"))

		By("cloning 200 files that were closed and never synced")
		sum, err := inApp("cd /data; for i in {1..200}; do seq $i 1000 >$i; done; cat {1..200} | sha256sum")
		Expect(err).NotTo(HaveOccurred())
		cluster.Apply(namespace, fmt.Sprintf(copyManifest, "clone", "codedvolume", "2Gi", fromClaim("data")))
		cluster.ClaimedVolume(namespace, "clone")
		kubectl("delete statefulset app --cascade=foreground")
		run("", "clone")
		Expect(inApp("cd /data; cat {1..200} | sha256sum")).To(Equal(sum))
		Expect(numberInApp(sizeMiB)).To(BeNumerically(">", 1900))
	})

	It("is made, replaced and taken down although the engine has a sidecar", soak, func() {
		DeferCleanup(cluster.Kubectl, "delete", "mutatingadmissionpolicy/e2e-sidecar", "mutatingadmissionpolicybinding/e2e-sidecar")
		cluster.Apply(namespace, sidecarManifest)
		Eventually(cluster.Kubectl).WithArguments("run", "trial", "--namespace", namespace, "--image", "none", "--dry-run=server",
			"--labels", "app.kubernetes.io/component=engine", "--output", "yaml").Should(ContainSubstring("a-proxy"))
		volume := cluster.CreateVolume(namespace, "data", "size: 64Mi")
		node := volume.Nodes()[0]
		cluster.Apply(namespace, fmt.Sprintf(mountingManifest, node, "", "data"))
		Eventually(inApp).WithArguments("printf kept >/data/file; sync /data/file; echo up").Should(Equal("up\n"))

		By("killing the engine's holder")
		first, engine := appUID(), systemPod(volume.Status().Attachment.Pod)
		Expect(engine.Spec.Containers).To(HaveLen(3))
		cluster.SignalContainer(volume.Status().Attachment, "holder", "KILL")
		Eventually(appUID).ShouldNot(Equal(first))
		Eventually(inApp).WithArguments("cat /data/file").Should(Equal("kept"))

		By("detaching")
		last := volume.Await(func(g Gomega, status v1alpha1.CodedVolumeStatus) { g.Expect(status.Attachment).NotTo(BeNil()) }).Attachment.Pod
		kubectl("delete statefulset app")
		awaitGone(testbed.SystemNamespace, last, &corev1.Pod{})
	})
})
