package testbed

import (
	"fmt"
	"slices"
	"strings"

	. "github.com/onsi/gomega"
	corev1 "k8s.io/api/core/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// Container returns the status of the container "engine" or "holder" of an engine's pod.
func (c *Cluster) Container(engine *v1alpha1.Attachment, name string) corev1.ContainerStatus {
	var pod corev1.Pod
	ExpectWithOffset(1, c.Get(SystemNamespace, engine.Pod, &pod)).To(Succeed())
	i := slices.IndexFunc(pod.Status.ContainerStatuses, func(s corev1.ContainerStatus) bool { return s.Name == name })
	ExpectWithOffset(1, i).NotTo(Equal(-1), "pod %s has no container %s", engine.Pod, name)
	return pod.Status.ContainerStatuses[i]
}

// ContainerID names that container to containerd.
func (c *Cluster) ContainerID(engine *v1alpha1.Attachment, name string) string {
	id := strings.TrimPrefix(c.Container(engine, name).ContainerID, "containerd://")
	Expect(id).NotTo(BeEmpty())
	return id
}

// SignalContainer signals every process of one container of an engine's pod.
func (c *Cluster) SignalContainer(engine *v1alpha1.Attachment, name, signal string) {
	c.OnNode(engine.Node, fmt.Sprintf("ctr -n k8s.io task kill --all --signal SIG%s %s", signal, c.ContainerID(engine, name)))
}

// CrashEngine is kill -9 of the process that serves the I/O. Its supervisor and its holder live on.
func (c *Cluster) CrashEngine(engine *v1alpha1.Attachment) {
	pid := c.OnNode(engine.Node, fmt.Sprintf(`pgrep -P "$(ctr -n k8s.io task list | awk '$1 == "%s" {print $2}')"`, c.ContainerID(engine, "engine")))
	Expect(pid).To(MatchRegexp(`^\d+$`))
	c.OnNode(engine.Node, "kill -KILL "+pid)
}
