package main

import (
	"fmt"

	. "github.com/onsi/gomega"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/test/e2e/testbed"
)

// underOneMount does something to a volume's engine, and shows that the pod saw no more than a pause.
func underOneMount(volume *testbed.Volume, writer *testbed.Writer, disturb func(*v1alpha1.Attachment)) {
	engine, longest := volume.Status().Attachment, writer.TimePauses()
	disturb(engine)
	writer.AwaitProgress()
	pause := longest()
	Expect(volume.Status().Attachment).To(HaveField("PodUID", engine.PodUID))
	say("the pod kept its mount and saw no error, and its longest write took %s", pause)
}

func crashEngine(cluster *testbed.Cluster, volume *testbed.Volume, writer *testbed.Writer) {
	step("kill -9 of the engine, which serves the pod's disk")
	underOneMount(volume, writer, cluster.CrashEngine)
}

func changeCode(cluster *testbed.Cluster, volume *testbed.Volume, writer *testbed.Writer) {
	patch := fmt.Sprintf(`{"spec": {"k": %d, "r": %d, "construction": "AccessOptimal"}}`, k, r)
	step("kubectl patch codedvolume %s --type merge --patch '%s'", volume.Name, patch)
	underOneMount(volume, writer, func(*v1alpha1.Attachment) {
		cluster.Kubectl("patch", "codedvolume", volume.Name, "--namespace", namespace, "--type", "merge", "--patch", patch)
		volume.AwaitCode(fmt.Sprintf("%d+%d AccessOptimal", k, r))
	})
}
