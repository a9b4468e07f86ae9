//go:build e2e

package e2e

import (
	"crypto/rand"
	"fmt"
	"slices"
	"strings"
	"time"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/test/e2e/testbed"
)

// bucketDir is where the control plane keeps the S3 server's objects.
const bucketDir = "/var/e2e-s3"

// serverManifest takes the secret key.
const serverManifest = `
apiVersion: v1
kind: Pod
metadata: {name: s3, labels: {app: s3}}
spec:
  nodeName: ` + testbed.ControlPlane + `
  terminationGracePeriodSeconds: 1
  containers:
    - name: server
      image: codedvolume/s3:dev
      imagePullPolicy: Never
      args: [--port, ":7070", --keep-alive, --quiet, posix, /data]
      env: [{name: ROOT_ACCESS_KEY, value: e2e}, {name: ROOT_SECRET_KEY, value: %s}]
      readinessProbe: {tcpSocket: {port: 7070}, periodSeconds: 1}
      volumeMounts: [{name: data, mountPath: /data}]
  volumes: [{name: data, hostPath: {path: ` + bucketDir + `}}]
---
apiVersion: v1
kind: Service
metadata: {name: s3}
spec: {selector: {app: s3}, ports: [{port: 7070}]}
`

// repositoryManifest takes the secret key, the server's address, and the namespace that is granted it.
const repositoryManifest = `
apiVersion: v1
kind: Secret
metadata: {name: e2e-offsite}
stringData: {accessKeyID: e2e, secretAccessKey: %s, passphrase: a passphrase for the repository}
---
apiVersion: codedvolume.io/v1alpha1
kind: BackupRepository
metadata: {name: offsite}
spec:
  s3: {bucket: backups, prefix: site, endpoint: "http://%s:7070"}
  secretName: e2e-offsite
  grants: [{namespaces: [%s]}]
`

// sealedClassManifest takes the class's name and its code.
const sealedClassManifest = `
apiVersion: v1
kind: Secret
metadata: {name: key}
stringData: {passphrase: a passphrase for %[1]s}
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata: {name: %[1]s}
provisioner: codedvolume.io
parameters: {encryptionSecretName: key, %[2]s}
`

const scheduledClaimManifest = `
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: bank, labels: {backup: "yes"}}
spec:
  storageClassName: e2e-before
  accessModes: [ReadWriteOncePod]
  resources: {requests: {storage: 1Gi}}
`

const scheduleManifest = `
apiVersion: codedvolume.io/v1alpha1
kind: BackupSchedule
metadata: {name: often}
spec:
  schedule: "* * * * *"
  selector: {matchLabels: {backup: "yes"}}
  repositoryName: offsite
  keep: 2
`

// startServer runs an S3 server with an empty bucket, apart from the spec's namespace and the operator's.
// It returns a function that gives the operator a repository there.
func startServer() (addRepository func()) {
	GinkgoHelper()
	own, secretKey := namespace+"-s3", "k"+rand.Text()
	cluster.Run("hack/cluster", "s3")
	cluster.OnNode(testbed.ControlPlane, fmt.Sprintf("rm -rf %s; mkdir -p %[1]s/backups", bucketDir))
	cluster.CreateNamespace(own)
	cluster.Apply(own, fmt.Sprintf(serverManifest, secretKey))
	DeferCleanup(func() {
		cluster.Kubectl("delete", "backuprepository", "offsite", "--ignore-not-found")
		cluster.Kubectl("delete", "namespace", own, "--wait=false")
	})
	cluster.Kubectl("wait", "pod/s3", "--namespace", own, "--for=condition=Ready", "--timeout", testbed.Patience.String())
	var service corev1.Service
	Expect(cluster.Get(own, "s3", &service)).To(Succeed())
	return func() {
		cluster.Apply(testbed.SystemNamespace, fmt.Sprintf(repositoryManifest, secretKey, service.Spec.ClusterIP, namespace))
		cluster.Kubectl("wait", "backuprepository/offsite", "--for=condition=Ready", "--timeout", testbed.Patience.String())
	}
}

// goodBackups lists the namespace's completed backups, oldest first.
func goodBackups() ([]v1alpha1.VolumeBackup, error) {
	var all v1alpha1.VolumeBackupList
	err := cluster.List(&all, client.InNamespace(namespace))
	good := slices.DeleteFunc(all.Items, func(b v1alpha1.VolumeBackup) bool {
		return b.Status.Phase != v1alpha1.BackupCompleted || b.DeletionTimestamp != nil
	})
	slices.SortFunc(good, func(a, b v1alpha1.VolumeBackup) int { return a.Status.SnapshotTime.Compare(b.Status.SnapshotTime.Time) })
	return good, err
}

// backupAfter waits for a completed backup of a moment after the given one.
func backupAfter(moment time.Time) (latest v1alpha1.VolumeBackup) {
	GinkgoHelper()
	Eventually(func(g Gomega) {
		good, err := goodBackups()
		g.Expect(err).NotTo(HaveOccurred())
		g.Expect(good).NotTo(BeEmpty())
		latest = good[len(good)-1]
		g.Expect(latest.Status.SnapshotTime.Time).To(BeTemporally(">", moment))
	}).Should(Succeed())
	return latest
}

// destroyInstallation leaves no object of the product, and no shard.
func destroyInstallation() {
	GinkgoHelper()
	cluster.Helm("uninstall", "codedvolume", "--wait")
	awaitNoManager()
	cluster.Shell(fmt.Sprintf(`
		kubectl delete namespace %s %s --wait=false
		kubectl delete persistentvolumes,volumeattachments --all --wait=false
		kubectl delete -k config/crd --wait=false
		for kind in codedvolumes volumebackups storagenodes persistentvolumes volumeattachments; do
			{ kubectl get $kind -A -o go-template='{{range .items}}{{.metadata.name}} {{or .metadata.namespace "default"}}{{"\n"}}{{end}}' || true; } |
				while read -r name space; do kubectl patch $kind $name -n $space --type merge -p '{"metadata":{"finalizers":null}}' || true; done
		done
		kubectl delete namespace %[1]s %[2]s --ignore-not-found --timeout %[3]s
		kubectl delete -k config/crd --ignore-not-found --timeout %[3]s`, namespace, testbed.SystemNamespace, testbed.Patience))
	for _, node := range cluster.Workers {
		cluster.OnNode(node, "find "+testbed.DataDir+" -mindepth 1 -delete")
	}
}

var _ = Describe("A backup", func() {
	It("of a busy volume is made, listed and verified by the plugin, is restored to another code, and frees its space", func() {
		startServer()()
		volume, writer := lightVolume()
		restored := writer.Fork("restored")
		kubectl("coded backup create data --repository offsite --name first")
		Expect(kubectl("coded backup list")).To(MatchRegexp(`first .*Completed`))
		kubectl("coded backup verify first")

		By("restoring it")
		node := writer.Node
		writer.Delete()
		kubectl("delete codedvolume " + volume.Name + " --timeout " + testbed.Patience.String())
		cluster.CreateVolume(namespace, "restored", "size: 1Gi", "k: 2", "r: 1", "fromBackup: {name: first}")
		verifyCopy(restored, node)

		By("deleting it")
		largeObjects := func() string {
			return cluster.OnNode(testbed.ControlPlane, "find "+bucketDir+" -type f -size +64k || true")
		}
		Expect(largeObjects()).NotTo(BeEmpty())
		kubectl("delete volumebackup first --timeout " + testbed.Patience.String())
		Expect(largeObjects()).To(BeEmpty())
	})

	It("on a schedule brings PostgreSQL back, in another code, after the operator and every shard are destroyed", soak, func() {
		const bank, restored database = "bank", "restored"
		marker := "marker" + rand.Text()
		addRepository := startServer()
		addRepository()
		cluster.Run("hack/cluster", "postgresql")
		DeferCleanup(cluster.Kubectl, "delete", "storageclass", "e2e-before", "e2e-after", "--ignore-not-found")
		cluster.Apply(namespace, fmt.Sprintf(sealedClassManifest, "e2e-before", "fsType: xfs"))
		cluster.Apply(namespace, scheduledClaimManifest)
		volume := cluster.ClaimedVolume(namespace, string(bank))
		cluster.Apply(namespace, fmt.Sprintf(databaseManifest, bank, "pgbench -i -s 2; exec pgbench -c 4 -R 100 -T 3600"))
		Eventually(bank.transactions).Should(BeNumerically(">", 200))
		Expect(bank.run("psql", "--command", "CREATE TABLE marked AS SELECT text '"+marker+"' AS marker")).To(Equal("SELECT 1"))

		By("letting the schedule make three backups, and delete the first")
		cluster.Apply(namespace, scheduleManifest)
		first := backupAfter(time.Time{})
		second := backupAfter(first.Status.SnapshotTime.Time)
		committed := bank.awaitProgress()
		last := backupAfter(time.Now())
		kubectl("delete backupschedule often")
		Expect(second.Status.UploadedBytes).To(BeNumerically("<", first.Status.UploadedBytes))
		awaitGone(namespace, first.Name, &v1alpha1.VolumeBackup{})
		atMost := bank.awaitProgress()

		By("looking for a marker")
		Expect(cluster.OnNode(attachmentOf(volume).Node, "grep -rlsF "+marker+" /var/lib/kubelet/pods/*/volumes/*/"+volume.Name+" || true")).NotTo(BeEmpty())
		Expect(filesWith(volume, marker)).To(BeEmpty())
		Expect(cluster.OnNode(testbed.ControlPlane, fmt.Sprintf("cd %s && { grep -rlsF %s . || true; }", bucketDir, marker))).To(BeEmpty())

		By("destroying the operator and every shard")
		kubectl("delete pod " + string(bank))
		awaitDetached(volume)
		DeferCleanup(func() { installChart("--create-namespace") })
		destroyInstallation()

		By("installing afresh, with only the repository and its Secret")
		installChart("--create-namespace")
		cluster.AwaitNodes(cluster.Workers...)
		Expect(cluster.Kubectl("get", "codedvolumes,volumebackups", "--all-namespaces", "--output", "name")).To(BeEmpty())
		cluster.CreateNamespace(namespace)
		addRepository()
		Eventually(goodBackups).Should(ContainElement(And(HaveField("Name", last.Name), HaveField("Status.BackupID", last.Status.BackupID))))
		Expect(kubectl("coded backup list")).To(ContainSubstring(last.Name))

		By("restoring")
		cluster.Apply(namespace, fmt.Sprintf(sealedClassManifest, "e2e-after", `k: "4", r: "3", construction: Long`))
		claim := fmt.Sprintf(copyManifest, restored, "e2e-after", "2Gi", "{apiGroup: codedvolume.io, kind: VolumeBackup, name: "+last.Name+"}")
		cluster.Apply(namespace, strings.Replace(claim, "dataSource:", "dataSourceRef:", 1))
		cluster.Apply(namespace, fmt.Sprintf(databaseManifest, restored, "exec sleep infinity"))
		Eventually(restored.transactions).Should(And(BeNumerically(">=", committed), BeNumerically("<", atMost)))
		restored.expectSound()
		Expect(restored.run("psql", "--tuples-only", "--command", "TABLE marked")).To(Equal(marker))
		again := cluster.ClaimedVolume(namespace, string(restored))
		Expect(again.Status().Code).To(ContainSubstring("4+3 Long"))

		By("deleting the restored claim like any other")
		kubectl(fmt.Sprintf("delete pod/%s pvc/%[1]s", restored))
		awaitGone(again.Namespace, again.Name, &v1alpha1.CodedVolume{})
		awaitGone("", again.Name, &corev1.PersistentVolume{})
	})
})
