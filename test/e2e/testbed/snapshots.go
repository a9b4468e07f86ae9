package testbed

import (
	"os/exec"
	"syscall"

	. "github.com/onsi/gomega"
)

const snapshotClient = "github.com/kubernetes-csi/external-snapshotter/client/v8"

// StartSnapshotController gives the cluster what its distribution would: the CRDs of VolumeSnapshots, and
// their controller. That runs outside the cluster, until stop is called.
func (c *Cluster) StartSnapshotController() (stop func()) {
	program := c.Tool("snapshot-controller")
	c.Run("go", "-C", "hack/tools/addons", "mod", "download", snapshotClient)
	module := c.Run("go", "-C", "hack/tools/addons", "list", "-m", "-f", "{{.Dir}}", snapshotClient)
	c.Kubectl("apply", "--server-side", "--kustomize", module+"/config/crd")
	c.Kubectl("wait", "--for=condition=Established", "crds", "--all")

	controller := exec.Command(program, "--kubeconfig", c.bin("kubeconfig"), "--retry-interval-max=10s") //nolint:noctx // stop ends it.
	controller.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	Expect(controller.Start()).To(Succeed())
	return func() {
		Expect(controller.Process.Kill()).To(Succeed())
		Expect(controller.Wait()).To(MatchError("signal: killed"), "the snapshot controller had ended")
	}
}
