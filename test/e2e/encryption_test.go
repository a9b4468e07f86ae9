//go:build e2e

package e2e

import (
	"fmt"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/test/e2e/testbed"
)

const encryptedManifest = `
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata: {name: e2e-encrypted}
provisioner: codedvolume.io
parameters: {encryption.secretName: "${pvc.name}-key"}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: data}
spec:
  storageClassName: e2e-encrypted
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: 1Gi}}
`

// setPassphrase returns the resourceVersion of the Secret that it makes or changes.
func setPassphrase(passphrase string) string {
	GinkgoHelper()
	cluster.Apply(namespace, fmt.Sprintf("{apiVersion: v1, kind: Secret, metadata: {name: data-key}, stringData: {passphrase: %s}}", passphrase))
	var secret corev1.Secret
	Expect(cluster.Get(namespace, "data-key", &secret)).To(Succeed())
	return secret.ResourceVersion
}

// filesWith lists the files of a volume's shards that have a word in them.
func filesWith(volume *testbed.Volume, word string) (files []string) {
	GinkgoHelper()
	for _, node := range volume.Nodes() {
		// The agent may free a file while grep runs.
		script := fmt.Sprintf("cd %s/%s && { grep -rlsF %s . || true; }", testbed.DataDir, volume.ID, word)
		files = append(files, strings.Fields(cluster.OnNode(node, script))...)
	}
	return files
}

var _ = Describe("An encrypted claim", func() {
	It("hides its bytes, changes its passphrase under a writer, and then opens only with the new one", func() {
		const marker, first, second = "a-marker-in-plain-text", "the-first-passphrase", "the-second-passphrase"
		const writeMarker = "for i in $(seq 20000); do echo " + marker + "; done >/data/marker; sync -f /data"
		By("finding the marker in a plain volume")
		plain := cluster.CreateVolume(namespace, "plain", "size: 1Gi")
		plainWriter := plain.StartWriter(plain.Nodes()[0], testbed.MiB)
		plainWriter.Stop()
		plainWriter.Exec(writeMarker)
		Expect(filesWith(plain, marker)).NotTo(BeEmpty())

		By("writing it to an encrypted one")
		setPassphrase(first)
		cluster.Apply(namespace, encryptedManifest)
		DeferCleanup(func() {
			cluster.Kubectl("delete", "storageclass", "e2e-encrypted")
			cluster.Kubectl("delete", "statefulsets,pvc", "--all", "--namespace", namespace, "--timeout", testbed.Patience.String())
		})
		volume := cluster.ClaimedVolume(namespace, "data")
		nodes := volume.Nodes()
		// A writer goes by the name of the claim, and this CodedVolume has another.
		claim := *volume
		claim.Namespace, claim.Name = namespace, "data"
		writer := claim.StartWriter(nodes[0], 16*testbed.MiB)
		writer.Exec(writeMarker)
		Expect(filesWith(volume, marker)).To(BeEmpty())

		By("changing the passphrase under the writer")
		engine, version := attachmentOf(volume).Pod, setPassphrase(second)
		volume.Await(func(g Gomega, status v1alpha1.CodedVolumeStatus) { g.Expect(status.SecretVersion).To(Equal(version)) })
		writer.AwaitProgress()
		Expect(attachmentOf(volume).Pod).To(Equal(engine))
		seen := cluster.Kubectl("logs", engine, "--namespace", testbed.SystemNamespace) +
			cluster.Kubectl("logs", "--selector", "app.kubernetes.io/component=manager", "--tail=-1", "--namespace", testbed.SystemNamespace) +
			cluster.Kubectl("get", "pods,events,codedvolumes", "--all-namespaces", "--output", "yaml")
		Expect(seen).To(ContainSubstring("changed the passphrase"))
		Expect(strings.Contains(seen, first) || strings.Contains(seen, second)).To(BeFalse(), "a passphrase has leaked")

		By("offering the old passphrase")
		writer.Delete()
		Eventually(cluster.Kubectl).WithArguments("get", "secret", "passphrase-"+volume.ID, "--namespace", testbed.SystemNamespace, "--ignore-not-found").
			Should(BeEmpty())
		setPassphrase(first)
		writer.Prefer(nodes[1])
		Eventually(cluster.Kubectl).WithArguments("events", "--for", "pod/"+writer.Pod(), "--namespace", namespace).
			Should(ContainSubstring("the passphrase in Secret " + namespace + "/data-key is wrong"))
		Expect(meta.FindStatusCondition(volume.Status().Conditions, v1alpha1.ConditionReady).Reason).To(Equal("WrongPassphrase"))

		By("offering the new one")
		setPassphrase(second)
		writer.AwaitNewPod()
		writer.AwaitProgress()
		writer.Verify()
		Expect(strings.TrimSpace(writer.Exec("grep -c " + marker + " /data/marker"))).To(Equal("20000"))
	})
})
