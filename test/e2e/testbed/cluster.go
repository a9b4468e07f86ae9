// Package testbed drives the kind cluster of `make cluster` as a user and a bad day would.
// It reports failures through Gomega's fail handler.
package testbed

import (
	"bytes"
	"context"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/go-logr/logr"
	. "github.com/onsi/gomega"
	"github.com/onsi/gomega/gexec"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/client-go/kubernetes/scheme"
	"k8s.io/client-go/tools/clientcmd"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

const (
	// SystemNamespace is where the chart is installed.
	SystemNamespace = "codedvolume-system"
	// ControlPlane is the one node that keeps no shards.
	ControlPlane = "codedvolume-control-plane"
	// Patience bounds every wait. It is several times the longest that is expected,
	// so that a busy machine fails nothing.
	Patience = 4 * time.Minute
	// Poll is how often a wait looks.
	Poll = 500 * time.Millisecond

	testbedLabel = "codedvolume.io/testbed"
)

// Cluster is the kind cluster.
type Cluster struct {
	// Workers names the storage nodes.
	Workers []string

	api  client.Client
	root string
	logf func(format string, args ...any)
}

// Connect opens the cluster whose kubeconfig and tools are in the bin folder of the repository at root.
func Connect(root string, logf func(format string, args ...any)) *Cluster {
	SetDefaultEventuallyTimeout(Patience)
	SetDefaultEventuallyPollingInterval(Poll)
	SetDefaultConsistentlyPollingInterval(Poll)
	log.SetLogger(logr.Discard())

	root, err := filepath.Abs(root)
	Expect(err).NotTo(HaveOccurred())
	c := &Cluster{root: root, logf: logf}

	config, err := clientcmd.BuildConfigFromFlags("", c.bin("kubeconfig"))
	Expect(err).NotTo(HaveOccurred(), "there is no cluster: run `make cluster`")
	config.QPS, config.Timeout = -1, time.Minute
	types := runtime.NewScheme()
	Expect(scheme.AddToScheme(types)).To(Succeed())
	Expect(v1alpha1.AddToScheme(types)).To(Succeed())
	c.api, err = client.New(config, client.Options{Scheme: types})
	Expect(err).NotTo(HaveOccurred())

	var nodes corev1.NodeList
	Expect(c.List(&nodes)).To(Succeed(), "the cluster does not answer: run `make cluster`")
	for _, node := range nodes.Items {
		if node.Name != ControlPlane {
			c.Workers = append(c.Workers, node.Name)
		}
	}
	slices.Sort(c.Workers)
	return c
}

func (c *Cluster) bin(name string) string { return filepath.Join(c.root, "bin", name) }

// Get reads one object.
func (c *Cluster) Get(namespace, name string, into client.Object) error {
	return c.api.Get(context.Background(), client.ObjectKey{Namespace: namespace, Name: name}, into)
}

// List reads many.
func (c *Cluster) List(into client.ObjectList, options ...client.ListOption) error {
	return c.api.List(context.Background(), into, options...)
}

// Pods lists the product's pods of one component, such as agent or engine.
func (c *Cluster) Pods(component string) ([]corev1.Pod, error) {
	var pods corev1.PodList
	err := c.List(&pods, client.InNamespace(SystemNamespace), client.MatchingLabels{"app.kubernetes.io/component": component})
	return pods.Items, err
}

// run returns a command's output, or an error that quotes it.
func (c *Cluster) run(stdin, program string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*Patience)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Env = c.root, append(cmd.Environ(), "KUBECONFIG="+c.bin("kubeconfig"))
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(stdin), &stdout, &stderr
	cmd.WaitDelay = time.Second
	if err := cmd.Run(); err != nil {
		return stdout.String(), fmt.Errorf("%s %s: %w: %s", filepath.Base(program), strings.Join(args, " "), err, stderr.String())
	}
	return stdout.String(), nil
}

func must(output string, err error) string {
	ExpectWithOffset(2, err).NotTo(HaveOccurred())
	return strings.TrimSpace(output)
}

// TryKubectl runs kubectl, which may fail.
func (c *Cluster) TryKubectl(args ...string) (string, error) {
	return c.run("", c.bin("kubectl"), args...)
}

// Kubectl runs kubectl, which must succeed.
func (c *Cluster) Kubectl(args ...string) string { return must(c.TryKubectl(args...)) }

// Helm runs helm on the product's namespace, from the repository's root.
func (c *Cluster) Helm(args ...string) string {
	return must(c.run("", c.bin("helm"), append(args, "--namespace", SystemNamespace)...))
}

// Docker runs docker.
func (c *Cluster) Docker(args ...string) string { return must(c.run("", "docker", args...)) }

// Run runs a program from the repository's root, with the cluster's kubeconfig.
func (c *Cluster) Run(program string, args ...string) string {
	return must(c.run("", program, args...))
}

// Shell runs a line as a person would who has bin in their PATH.
func (c *Cluster) Shell(line string) string {
	return must(c.run("", "bash", "-euo", "pipefail", "-c", "PATH=$PWD/bin:$PATH\n"+line))
}

// Background starts one command as Shell would, and kills it when ctx ends.
func (c *Cluster) Background(ctx context.Context, line string) *gexec.Session {
	cmd := exec.CommandContext(ctx, "bash", "-c", "PATH=$PWD/bin:$PATH\nexec "+line)
	cmd.Dir, cmd.Env = c.root, append(cmd.Environ(), "KUBECONFIG="+c.bin("kubeconfig"))
	session, err := gexec.Start(cmd, nil, nil)
	Expect(err).NotTo(HaveOccurred())
	return session
}

// Tool builds one of the programs under hack/tools, and returns its path.
func (c *Cluster) Tool(name string) string {
	must(c.run("", filepath.Join(c.root, "hack", "tool"), name))
	return c.bin(filepath.Join("tools", name))
}

// Apply runs kubectl apply.
func (c *Cluster) Apply(namespace, manifest string) {
	must(c.run(manifest, c.bin("kubectl"), "apply", "--namespace", namespace, "--filename", "-"))
}

// CreateNamespace makes a namespace that Reset deletes.
func (c *Cluster) CreateNamespace(name string) {
	Expect(c.api.Create(context.Background(), &corev1.Namespace{
		ObjectMeta: metav1.ObjectMeta{Name: name, Labels: map[string]string{testbedLabel: ""}},
	})).To(Succeed())
}

// Reset undoes what an earlier demo or test has left.
func (c *Cluster) Reset() {
	c.Heal()
	c.Kubectl("delete", "namespaces", "--selector", testbedLabel, "--timeout", Patience.String())
}

// Describe returns what a person would look at after a failure.
func (c *Cluster) Describe(namespace string) string {
	var report strings.Builder
	for _, command := range []string{
		"get nodes,storagenodes,volumeattachments -o wide",
		"get pods --all-namespaces -o wide",
		"get codedvolumes -o yaml -n " + namespace,
		"events -n " + namespace,
		"logs -n " + SystemNamespace + " -l app.kubernetes.io/name=codedvolume --all-containers --prefix --tail 25 --ignore-errors --request-timeout 5s",
	} {
		output, err := c.TryKubectl(strings.Fields(command)...)
		fmt.Fprintf(&report, "$ kubectl %s\n%s\n", command, output)
		if err != nil {
			fmt.Fprintln(&report, err)
		}
	}
	return report.String()
}
