//go:build e2e

package e2e

import (
	"fmt"
	"strconv"
	"time"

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

const rawClaimManifest = `
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: data}
spec:
  storageClassName: codedvolume
  volumeMode: Block
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: 64Mi}}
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

func resize(size string) error {
	_, err := cluster.TryKubectl("patch", "cv", "data", "--namespace", namespace, "--type", "merge", "--patch", `{"spec": {"size": "`+size+`"}}`)
	return err
}

func filesystemMiB(writer *testbed.Writer) (int, error) {
	return strconv.Atoi(writer.Exec("echo $(df -m --output=size /data | tail -1)"))
}

// awaitGrowth waits until the claim of a writer has a size. It keeps changing the pod, since
// the kubelet otherwise looks at its claims only once a minute.
func awaitGrowth(writer *testbed.Writer, size string) {
	GinkgoHelper()
	Eventually(func() (string, error) {
		cluster.Kubectl("annotate", "pod", writer.Pod(), "--namespace", namespace, "--overwrite", fmt.Sprint("e2e/look=", time.Now().UnixNano()))
		return claimCapacity("data")
	}).WithPolling(2 * time.Second).Should(Equal(size))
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

	It("is an XFS that grows from spec.size and from its PVC, and is restored larger still", soak, func() {
		enableSnapshots()
		_, writer := lightVolume("fsType: xfs")
		Expect(filesystemMiB(writer)).To(BeNumerically("~", 1024, 100))

		By("raising spec.size")
		Expect(resize("2Gi")).To(Succeed())
		awaitGrowth(writer, "2Gi")
		Expect(filesystemMiB(writer)).To(BeNumerically("~", 2048, 100))

		By("raising the PVC's request")
		requestSize("data", "3Gi")
		awaitGrowth(writer, "3Gi")
		Expect(filesystemMiB(writer)).To(BeNumerically("~", 3072, 100))
		Expect(kubectl("get cv data --output 'jsonpath={.spec.size} {.status.size}'")).To(Equal("3Gi 3Gi"))
		writer.AwaitProgress()
		writer.Verify()

		By("restoring a snapshot on the node that has the same filesystem mounted")
		restored := writer.Fork("restored")
		takeSnapshot("grown", "data")
		cluster.Apply(namespace, fmt.Sprintf(copyManifest, "restored", "codedvolume", "4Gi", fromSnapshot("grown")))
		verifyCopy(restored, writer.Node)
		Expect(restored.Node).To(Equal(writer.Node))
		Expect(restored.Exec("stat --file-system --format %T /data")).To(Equal("xfs"))
		Expect(filesystemMiB(restored)).To(BeNumerically("~", 4096, 100))
	})

	It("is a raw device from a PVC, which keeps its data when it is attached again", soak, func() {
		cluster.Apply(namespace, rawClaimManifest)
		volume := cluster.ClaimedVolume(namespace, "data")
		cluster.Apply(namespace, rawDeviceManifest)
		Eventually(numberInApp).WithArguments("test -b /dev/data && wc -c </dev/data").Should(BeEquivalentTo(64 * testbed.MiB))
		Expect(inApp("cmp --bytes 64M /dev/data /dev/zero")).To(BeEmpty())
		sum, err := inApp("head -c 8M /dev/urandom | tee /dev/data | sha256sum; sync /dev/data")
		Expect(err).NotTo(HaveOccurred())

		kubectl("delete statefulset app")
		awaitDetached(volume)
		cluster.Apply(namespace, rawDeviceManifest)
		Eventually(inApp).WithArguments("dd if=/dev/data iflag=direct bs=1M count=8 status=none | sha256sum").Should(Equal(sum))

		kubectl("delete statefulset/app pvc/data")
		awaitGone(volume.Namespace, volume.Name, &v1alpha1.CodedVolume{})
	})

	It("is a raw device that grows from spec.size", soak, func() {
		volume := cluster.CreateVolume(namespace, "data", "size: 64Mi", "volumeMode: Block")
		cluster.Apply(namespace, rawDeviceManifest)
		Eventually(numberInApp).WithArguments("wc -c </dev/data").Should(BeEquivalentTo(64 * testbed.MiB))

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
