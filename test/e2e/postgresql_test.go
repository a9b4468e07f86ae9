//go:build e2e

package e2e

import (
	"fmt"
	"strconv"
	"strings"

	. "github.com/onsi/ginkgo/v2"
	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/test/e2e/testbed"
)

const databaseClaimManifest = `
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata: {name: e2e-database}
provisioner: codedvolume.io
allowVolumeExpansion: true
parameters: {fsType: xfs, repairDelay: 10s}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: bank}
spec:
  storageClassName: e2e-database
  accessModes: [ReadWriteOncePod]
  resources: {requests: {storage: 1Gi}}
`

// databaseManifest takes the name of the pod and its claim, and the client's script.
const databaseManifest = `
apiVersion: v1
kind: Pod
metadata: {name: %s}
spec:
  restartPolicy: Never
  terminationGracePeriodSeconds: 1
  securityContext: {runAsUser: 65534, fsGroup: 65534, fsGroupChangePolicy: OnRootMismatch}
  containers:
    - name: client
      image: codedvolume/postgresql:dev
      imagePullPolicy: Never
      command: [bash, -ec, "until psql -c ''; do sleep 1; done; %s"]
      env: [{name: PGHOST, value: 127.0.0.1}, {name: PGUSER, value: postgres}]
    - name: server
      image: codedvolume/postgresql:dev
      imagePullPolicy: Never
      command: [bash, -ec, "[ -e $PGDATA ] || initdb -U postgres --data-checksums --no-locale; exec postgres -k /tmp -h 127.0.0.1"]
      env: [{name: PGDATA, value: /data/pgdata}]
      volumeMounts: [{name: data, mountPath: /data}]
  volumes:
    - {name: data, persistentVolumeClaim: {claimName: %[1]s}}
`

// balancesQuery counts the different totals. Each of pgbench's transactions adds the same to all four.
const balancesQuery = `SELECT count(DISTINCT total) FROM (
	SELECT sum(abalance) AS total FROM pgbench_accounts UNION ALL SELECT sum(tbalance) FROM pgbench_tellers UNION ALL
	SELECT sum(bbalance) FROM pgbench_branches UNION ALL SELECT sum(delta) FROM pgbench_history) AS totals`

type database string

func (d database) run(command ...string) (string, error) {
	output, err := cluster.TryKubectl(append([]string{"exec", "--namespace", namespace, string(d), "--container", "client", "--"}, command...)...)
	return strings.TrimSpace(output), err
}

func (d database) number(query string) (int, error) {
	output, err := d.run("psql", "--tuples-only", "--command", query)
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(output)
}

func (d database) transactions() (int, error) {
	return d.number("SELECT count(*) FROM pgbench_history")
}

// awaitProgress returns how many transactions have been committed, once there are some more.
func (d database) awaitProgress() (count int) {
	GinkgoHelper()
	start, err := d.transactions()
	Expect(err).NotTo(HaveOccurred())
	Eventually(func() (int, error) {
		count, err = d.transactions()
		return count, err
	}).Should(BeNumerically(">", start+200))
	return count
}

func (d database) expectSound() {
	GinkgoHelper()
	Expect(d.number(balancesQuery)).To(Equal(1), "the balances disagree")
	Expect(d.run("pg_amcheck", "--install-missing", "--heapallindexed", "postgres")).To(BeEmpty())
}

var _ = Describe("PostgreSQL", soak, func() {
	It("runs pgbench through a node loss, a growth and a snapshot, which opens with consistent balances", func() {
		const bank, restored database = "bank", "restored"
		cluster.Run("hack/cluster", "postgresql")
		enableSnapshots()
		DeferCleanup(cluster.Kubectl, "delete", "storageclass", "e2e-database", "--ignore-not-found")
		cluster.Apply(namespace, databaseClaimManifest)
		volume := cluster.ClaimedVolume(namespace, string(bank))
		cluster.Apply(namespace, fmt.Sprintf(databaseManifest, bank, "pgbench -i -s 2; exec pgbench -c 4 -R 100 -T 3600"))
		Eventually(bank.transactions).Should(BeNumerically(">", 200))

		By("losing a node")
		node := attachmentOf(volume).Node
		lost := testbed.Except(volume.Nodes(), node)[0]
		cluster.Kill(lost)
		bank.awaitProgress()
		awaitHealthyWithout(volume, lost)
		cluster.Heal()

		By("growing the claim")
		requestSize(string(bank), "2Gi")
		Eventually(claimCapacity).WithArguments(string(bank)).Should(Equal("2Gi"))

		By("taking a snapshot under load")
		before := bank.awaitProgress()
		takeSnapshot("busy", string(bank))
		after := bank.awaitProgress()
		cluster.Apply(namespace, fmt.Sprintf(copyManifest, restored, "e2e-database", "2Gi", fromSnapshot("busy")))
		cluster.Apply(namespace, fmt.Sprintf(databaseManifest, restored, "exec sleep infinity"))
		Eventually(restored.transactions).Should(And(BeNumerically(">=", before), BeNumerically("<", after)))
		restored.expectSound()

		bank.awaitProgress()
		bank.expectSound()
		var pod corev1.Pod
		Expect(cluster.Get(namespace, string(bank), &pod)).To(Succeed())
		Expect(pod.Status.ContainerStatuses).To(HaveEach(HaveField("State.Running", Not(BeNil()))), "pgbench or the server met an error")
	})

	It("runs from the example, by the commands at its top", func() {
		cluster.Run("hack/cluster", "postgresql")
		cluster.Shell("DOCKER_BUILDKIT=0 docker build --network none --tag codedvolume/postgres-stand-in test/e2e/testdata/postgres")
		for _, node := range cluster.Workers {
			cluster.Shell("docker save codedvolume/postgres-stand-in | docker exec -i " + node + " ctr -n k8s.io images import --local -")
			cluster.OnNode(node, "ctr -n k8s.io images tag --force docker.io/codedvolume/postgres-stand-in:latest docker.io/library/postgres:17")
		}
		lines := strings.Split(cluster.Shell("sed -n 's/^#   kubectl //p' examples/postgresql.yaml"), "\n")
		Expect(lines).To(HaveLen(4))
		createSecret, apply, psql, status := lines[0], lines[1], lines[2], lines[3]
		query := func(sql string) string {
			kubectl("rollout status statefulset/postgresql --timeout " + testbed.Patience.String())
			return cluster.Shell(fmt.Sprintf("kubectl --namespace %s %s <<<%q", namespace, psql, sql))
		}

		kubectl(createSecret)
		kubectl(apply)
		Expect(query("CREATE TABLE kept AS SELECT generate_series(1, 1000) AS n")).To(Equal("SELECT 1000"))
		Expect(kubectl(status)).To(ContainSubstring("Healthy"))

		By("starting it again on the same claim")
		volume := cluster.ClaimedVolume(namespace, "data-postgresql-0")
		kubectl("delete --cascade=foreground -f examples/postgresql.yaml")
		kubectl(apply)
		Expect(query("SELECT sum(n) FROM kept")).To(ContainSubstring("500500"))
		kubectl("delete statefulset/postgresql pvc/data-postgresql-0")
		awaitGone(volume.Namespace, volume.Name, &v1alpha1.CodedVolume{})
	})
})
