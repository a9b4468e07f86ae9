package testbed

import (
	"fmt"
	"strings"

	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// Volume is a CodedVolume in the cluster.
type Volume struct {
	Namespace, Name string
	// ID is the volume's status.volumeID.
	ID string

	cluster *Cluster
	logged  string
}

// Manifest returns a CodedVolume whose spec has these lines of YAML.
func Manifest(name string, spec ...string) string {
	return fmt.Sprintf("apiVersion: codedvolume.io/v1alpha1\nkind: CodedVolume\nmetadata:\n  name: %s\nspec:\n  %s\n",
		name, strings.Join(spec, "\n  "))
}

// CreateVolume applies a Manifest, and waits for a healthy volume and its bound claim.
func (c *Cluster) CreateVolume(namespace, name string, spec ...string) *Volume {
	c.Apply(namespace, Manifest(name, spec...))
	v := &Volume{Namespace: namespace, Name: name, cluster: c}
	v.ID = v.AwaitPhase(v1alpha1.PhaseHealthy).VolumeID
	c.awaitBound(namespace, name)
	return v
}

// ClaimedVolume waits for the volume that the StorageClass makes for a claim.
func (c *Cluster) ClaimedVolume(namespace, claim string) *Volume {
	v := &Volume{Namespace: SystemNamespace, Name: c.awaitBound(namespace, claim).Spec.VolumeName, cluster: c}
	v.ID = v.Status().VolumeID
	return v
}

func (c *Cluster) awaitBound(namespace, name string) (claim corev1.PersistentVolumeClaim) {
	Eventually(func() (corev1.PersistentVolumeClaimPhase, error) {
		err := c.Get(namespace, name, &claim)
		return claim.Status.Phase, err
	}).Should(Equal(corev1.ClaimBound))
	return claim
}

// Status reads the volume's status.
func (v *Volume) Status() v1alpha1.CodedVolumeStatus {
	return v.Await(func(Gomega, v1alpha1.CodedVolumeStatus) {})
}

// Await returns the first status that passes check, and logs the changes on the way.
func (v *Volume) Await(check func(Gomega, v1alpha1.CodedVolumeStatus)) v1alpha1.CodedVolumeStatus {
	var volume v1alpha1.CodedVolume
	EventuallyWithOffset(1, func(g Gomega) {
		volume = v1alpha1.CodedVolume{}
		g.Expect(v.cluster.Get(v.Namespace, v.Name, &volume)).To(Succeed())
		v.log(volume.Status)
		check(g, volume.Status)
	}).Should(Succeed())
	return volume.Status
}

func (v *Volume) log(status v1alpha1.CodedVolumeStatus) {
	line := fmt.Sprintf("%-11s", status.Phase)
	for _, shard := range status.Shards {
		line += fmt.Sprintf(" %d:%s", shard.Index, strings.TrimPrefix(shard.Node, "codedvolume-"))
		if shard.State != v1alpha1.ShardReady {
			line += fmt.Sprintf("(%s)", shard.State)
		}
	}
	if line != v.logged && status.Phase != "" {
		v.logged = line
		v.cluster.logf("%s  %s", v.Name, line)
	}
}

// AwaitPhase returns the first status in that phase.
func (v *Volume) AwaitPhase(phase v1alpha1.Phase) v1alpha1.CodedVolumeStatus {
	return v.Await(func(g Gomega, status v1alpha1.CodedVolumeStatus) { g.Expect(status.Phase).To(Equal(phase)) })
}

// AwaitCode waits until the volume is healthy in a code, such as "2+1 ReedSolomon", and has no other log.
func (v *Volume) AwaitCode(code string) v1alpha1.CodedVolumeStatus {
	return v.Await(func(g Gomega, status v1alpha1.CodedVolumeStatus) {
		g.Expect(status.Code).To(Equal(code))
		g.Expect(meta.FindStatusCondition(status.Conditions, v1alpha1.ConditionCodeCurrent)).To(HaveField("Reason", "Current"))
		g.Expect(status.OtherLogs()).To(BeEmpty())
		g.Expect(status.Phase).To(Equal(v1alpha1.PhaseHealthy))
	})
}

// AwaitRepair waits until the volume is healthy and the last repair was of this shard, on the node that now has it.
func (v *Volume) AwaitRepair(shard int) v1alpha1.Repair {
	return *v.Await(func(g Gomega, status v1alpha1.CodedVolumeStatus) {
		g.Expect(status.Phase).To(Equal(v1alpha1.PhaseHealthy))
		g.Expect(status.LastRepair).To(And(
			Not(BeNil()), HaveField("Shard", BeEquivalentTo(shard)), HaveField("Node", status.Shards[shard].Node)))
	}).LastRepair
}

// Nodes lists the shards' nodes, in shard order.
func (v *Volume) Nodes() []string {
	var nodes []string
	for _, shard := range v.Status().Shards {
		nodes = append(nodes, shard.Node)
	}
	return nodes
}

// Files lists the volume's files and folders on a node's disk.
func (v *Volume) Files(node string) []string {
	return strings.Fields(v.cluster.OnNode(node, fmt.Sprintf("find %s -ignore_readdir_race -path '*%s*'", DataDir, v.ID)))
}

// MSRBound is the most that the repair of a k+r volume may move for each byte that it rebuilds.
func MSRBound(k, r int) float64 { return 1.05 * float64(k+r-1) / float64(r) }
