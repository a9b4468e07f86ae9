// Package kubectl is `kubectl coded`. It talks to the API server alone, with the user's own rights.
package kubectl

import (
	"errors"
	"fmt"

	"github.com/go-logr/logr"
	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/runtime"
	clientgoscheme "k8s.io/client-go/kubernetes/scheme"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// options are the flags that every command takes.
type options struct {
	rules             *clientcmd.ClientConfigLoadingRules
	overrides         clientcmd.ConfigOverrides
	operatorNamespace string
	format            outputFormat
}

// NewCommand returns the plugin's root command.
func NewCommand() *cobra.Command {
	log.SetLogger(logr.Discard())
	o := &options{rules: clientcmd.NewDefaultClientConfigLoadingRules()}
	root := &cobra.Command{
		Use:               "kubectl-coded",
		Short:             "Inspect and look after erasure-coded volumes",
		Annotations:       map[string]string{cobra.CommandDisplayNameAnnotation: "kubectl coded"},
		SilenceUsage:      true,
		SilenceErrors:     true,
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true},
	}
	flags, names := root.PersistentFlags(), clientcmd.RecommendedConfigOverrideFlags("")
	names.ClusterOverrideFlags.APIServer.ShortName = "s"
	clientcmd.BindOverrideFlags(&o.overrides, flags, names)
	flags.StringVar(&o.rules.ExplicitPath, clientcmd.RecommendedConfigPathFlag, "", "Path to the kubeconfig file to use")
	flags.StringVar(&o.operatorNamespace, "operator-namespace", "codedvolume-system", "The namespace that CodedVolume is installed in")
	flags.VarP(&o.format, "output", "o", "Print json or yaml instead of text")
	o.completeFlags(root)
	root.AddCommand(newStatusCommand(o), newRepairsCommand(o), newScrubCommand(o), newEvictCommand(o), newDoctorCommand(o),
		newDisksCommand(o), newBalanceCommand(o), newTopCommand(o), newBackupCommand(o), newVersionCommand(o), newSupportBundleCommand(o))
	return root
}

// cluster is a connection to the API server.
type cluster struct {
	client.WithWatch
	config *rest.Config
	// namespace is that of --namespace or of the context.
	namespace         string
	operatorNamespace string
}

func (o *options) kubeconfig() clientcmd.ClientConfig {
	return clientcmd.NewNonInteractiveDeferredLoadingClientConfig(o.rules, &o.overrides)
}

// connect is dial, for a cluster that must have the operator's CRDs.
func (o *options) connect() (*cluster, error) {
	c, err := o.dial()
	if err != nil {
		return nil, err
	}
	if _, err = c.IsObjectNamespaced(&v1alpha1.CodedVolume{}); meta.IsNoMatchError(err) {
		return nil, fmt.Errorf("CodedVolume is not installed in the cluster at %s", c.config.Host)
	}
	return c, err
}

// dial makes no call.
func (o *options) dial() (*cluster, error) {
	kubeconfig := o.kubeconfig()
	config, err := kubeconfig.ClientConfig()
	if clientcmd.IsEmptyConfig(err) {
		return nil, errors.New("no cluster is configured: set KUBECONFIG, or give --kubeconfig")
	} else if err != nil {
		return nil, err
	}
	// The commands bound their own calls.
	config.QPS = -1
	c := &cluster{config: config, operatorNamespace: o.operatorNamespace}
	if c.namespace, _, err = kubeconfig.Namespace(); err != nil {
		return nil, err
	}
	scheme := runtime.NewScheme()
	if err := errors.Join(clientgoscheme.AddToScheme(scheme), v1alpha1.AddToScheme(scheme)); err != nil {
		return nil, err
	}
	c.WithWatch, err = client.NewWithWatch(config, client.Options{Scheme: scheme})
	return c, err
}

// oneArgument demands exactly one, and names it if it is missing.
func oneArgument(name string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) != 1 {
			return fmt.Errorf("give one %s; usage: %s", name, cmd.UseLine())
		}
		return nil
	}
}
