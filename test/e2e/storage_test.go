//go:build e2e

package e2e

import (
	"fmt"
	"strconv"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/test/e2e/testbed"
)

// Growing a mounted ext4 needs CAP_SYS_RESOURCE, which a kind node may lack. So these specs grow XFS.

const claimTemplateManifest = `
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata: {name: e2e-xfs}
provisioner: codedvolume.io
allowVolumeExpansion: true
mountOptions: [nosuid]
parameters: {k: "2", r: "1", construction: ReedSolomon, fsType: xfs}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: app}
spec:
  selector: {matchLabels: {app: app}}
  persistentVolumeClaimRetentionPolicy: {whenDeleted: Delete}
  template:
    metadata: {labels: {app: app}}
    spec:
      terminationGracePeriodSeconds: 1
      securityContext: {runAsUser: 1000, fsGroup: 2000}
      containers:
        - name: app
          image: codedvolume/tools:dev
          imagePullPolicy: Never
          command: [sleep, infinity]
          volumeMounts: [{name: data, mountPath: /data}]
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        storageClassName: e2e-xfs
        accessModes: [ReadWriteOncePod]
        resources: {requests: {storage: 400M}}
`

// rivalManifest asks for the claim that app-0 has to itself.
const rivalManifest = `
apiVersion: v1
kind: Pod
metadata: {name: rival}
spec:
  containers: [{name: app, image: "codedvolume/tools:dev"}]
  volumes: [{name: data, persistentVolumeClaim: {claimName: data-app-0}}]
`

const retainClassManifest = `
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata: {name: e2e-retain}
provisioner: codedvolume.io
reclaimPolicy: Retain
`

// retainedManifest takes the name of a PV to bind, or "", and whether the pod may only read.
const retainedManifest = `
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: data}
spec:
  storageClassName: e2e-retain
  volumeName: %q
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: 64Mi}}
---
apiVersion: v1
kind: Pod
metadata: {name: app-0}
spec:
  terminationGracePeriodSeconds: 1
  containers:
    - name: app
      image: codedvolume/tools:dev
      imagePullPolicy: Never
      command: [sleep, infinity]
      volumeMounts: [{name: data, mountPath: /data}]
  volumes:
    - {name: data, persistentVolumeClaim: {claimName: data, readOnly: %t}}
`

const rawDeviceManifest = `
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: app}
spec:
  selector: {matchLabels: {app: app}}
  template:
    metadata: {labels: {app: app}}
    spec:
      terminationGracePeriodSeconds: 1
      containers:
        - name: app
          image: codedvolume/tools:dev
          imagePullPolicy: Never
          command: [sleep, infinity]
          volumeDevices: [{name: data, devicePath: /dev/data}]
      volumes:
        - {name: data, persistentVolumeClaim: {claimName: data}}
`

func inApp(script string) (string, error) {
	return cluster.TryKubectl("exec", "--namespace", namespace, "app-0", "--", "bash", "-euo", "pipefail", "-c", script)
}

func numberInApp(script string) (int64, error) {
	output, err := inApp("printf %d $(" + script + ")")
	if err != nil {
		return 0, err
	}
	return strconv.ParseInt(output, 10, 64)
}

func restartApp() {
	GinkgoHelper()
	cluster.Kubectl("delete", "pod", "app-0", "--namespace", namespace)
	Eventually(inApp).WithArguments("echo up").Should(Equal("up\n"))
}

func requestSize(claim, size string) {
	GinkgoHelper()
	cluster.Kubectl("patch", "pvc", claim, "--namespace", namespace, "--patch", `{"spec": {"resources": {"requests": {"storage": "`+size+`"}}}}`)
}

func claimCapacity(name string) (string, error) {
	var claim corev1.PersistentVolumeClaim
	err := cluster.Get(namespace, name, &claim)
	return claim.Status.Capacity.Storage().String(), err
}

var _ = Describe("Storage", func() {
	It("comes from a claim template, grows from its PVC, and goes with it", soak, func() {
		DeferCleanup(cluster.Kubectl, "delete", "storageclass", "e2e-xfs", "--ignore-not-found")
		cluster.Apply(namespace, claimTemplateManifest)
		Eventually(inApp).WithArguments("grep ' /data ' /proc/mounts").Should(MatchRegexp(`^/dev/loop\d+ /data xfs .*nosuid`))

		By("writing as a user who has only the fsGroup")
		sum, err := inApp("head -c 8M /dev/urandom >/data/file; sync /data/file; sha256sum /data/file")
		Expect(err).NotTo(HaveOccurred())
		Expect(numberInApp("stat -c %g /data/file")).To(BeEquivalentTo(2000))

		By("keeping a second pod from a ReadWriteOncePod claim")
		cluster.Apply(namespace, rivalManifest)
		Eventually(cluster.Kubectl).WithArguments("events", "--namespace", namespace, "--for", "pod/rival").
			Should(MatchRegexp("FailedScheduling.*ReadWriteOncePod"))
		cluster.Kubectl("delete", "pod", "rival", "--namespace", namespace)

		By("asking for more than fits, and then growing it while it is mounted")
		requestSize("data-app-0", "15Ti")
		Eventually(cluster.Kubectl).WithArguments("events", "--namespace", namespace, "--for", "pvc/data-app-0").
			Should(ContainSubstring("has no room"))
		requestSize("data-app-0", "1Gi")
		Eventually(claimCapacity).WithArguments("data-app-0").Should(Equal("1Gi"))
		Expect(numberInApp("df -m --output=size /data | tail -1")).To(BeNumerically(">", 900))
		restartApp()
		Expect(inApp("sha256sum /data/file")).To(Equal(sum))

		By("deleting the StatefulSet, and so its claim")
		var claim corev1.PersistentVolumeClaim
		var volume v1alpha1.CodedVolume
		Expect(cluster.Get(namespace, "data-app-0", &claim)).To(Succeed())
		Expect(cluster.Get(testbed.SystemNamespace, claim.Spec.VolumeName, &volume)).To(Succeed())
		Expect(volume.Status.Code).To(Equal("2+1 ReedSolomon"))
		cluster.Kubectl("delete", "statefulset", "app", "--namespace", namespace)
		awaitGone(testbed.SystemNamespace, volume.Name, &v1alpha1.CodedVolume{})
		awaitGone("", volume.Name, &corev1.PersistentVolume{})
	})

	It("outlives its claim under Retain, and is mounted again read-only", soak, func() {
		DeferCleanup(cluster.Kubectl, "delete", "storageclass", "e2e-retain", "--ignore-not-found")
		cluster.Apply(namespace, retainClassManifest)
		cluster.Apply(namespace, fmt.Sprintf(retainedManifest, "", false))
		Eventually(inApp).WithArguments("grep ' /data ' /proc/mounts").Should(MatchRegexp(`^/dev/loop\d+ /data ext4 rw,noatime.*discard`))
		Expect(inApp("printf kept >/data/file")).To(BeEmpty())
		pv := cluster.Kubectl("get", "pvc", "data", "--namespace", namespace, "--output", "jsonpath={.spec.volumeName}")
		DeferCleanup(func() {
			cluster.Kubectl("patch", "pv", pv, "--patch", `{"spec": {"persistentVolumeReclaimPolicy": "Delete"}}`)
			cluster.Kubectl("delete", "pod/app-0", "pvc/data", "--namespace", namespace, "--ignore-not-found")
			awaitGone(testbed.SystemNamespace, pv, &v1alpha1.CodedVolume{})
		})

		By("deleting the claim, and binding another")
		cluster.Kubectl("delete", "pod/app-0", "pvc/data", "--namespace", namespace)
		Eventually(cluster.Kubectl).WithArguments("get", "pv", pv, "--output", "jsonpath={.status.phase}").Should(Equal("Released"))
		cluster.Kubectl("patch", "pv", pv, "--patch", `{"spec": {"claimRef": null}}`)
		cluster.Apply(namespace, fmt.Sprintf(retainedManifest, pv, true))
		Eventually(inApp).WithArguments("cat /data/file").Should(Equal("kept"))
		Expect(inApp("touch /data/other")).Error().To(MatchError(ContainSubstring("Read-only file system")))
	})

	It("is a raw device that grows from spec.size", soak, func() {
		volume := cluster.CreateVolume(namespace, "data", "size: 64Mi", "volumeMode: Block")
		cluster.Apply(namespace, rawDeviceManifest)
		Eventually(numberInApp).WithArguments("wc -c </dev/data").Should(BeEquivalentTo(64 * testbed.MiB))

		resize := func(size string) error {
			_, err := cluster.TryKubectl("patch", "cv", "data", "--namespace", namespace, "--type", "merge", "--patch", `{"spec": {"size": "`+size+`"}}`)
			return err
		}
		Expect(resize("32Mi")).To(MatchError(ContainSubstring("shrink")))
		Expect(resize("15Ti")).To(Succeed())
		volume.Await(func(g Gomega, status v1alpha1.CodedVolumeStatus) {
			g.Expect(condition(status, v1alpha1.ConditionResized)).To(HavePrefix("NoRoom"))
		})
		Expect(resize("96Mi")).To(Succeed())
		Eventually(claimCapacity).WithArguments("data").Should(Equal("96Mi"))
		Expect(inApp("printf past-the-old-end | dd of=/dev/data bs=1M seek=80 conv=fsync status=none")).To(BeEmpty())
		restartApp()
		Expect(inApp("dd if=/dev/data bs=16 skip=$((80 << 16)) count=1 status=none")).To(Equal("past-the-old-end"))
	})
})
