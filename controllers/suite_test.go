package controllers

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"testing"

	"github.com/go-logr/logr"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	utilyaml "k8s.io/apimachinery/pkg/util/yaml"
	clientgoscheme "k8s.io/client-go/kubernetes/scheme"
	"k8s.io/client-go/rest"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

const (
	operatorNamespace = "codedvolume-system"
	userNamespace     = "default"
)

// The tests share one API server, which has the shipped manifests installed.
var (
	adminConfig *rest.Config
	api         client.Client
	etcdURL     string
)

func TestMain(m *testing.M) {
	ctrl.SetLogger(logr.FromSlogHandler(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError})))
	env := &envtest.Environment{
		CRDDirectoryPaths: []string{"../config/crd"}, ErrorIfCRDPathMissing: true, UseExistingCluster: new(false),
		ControlPlaneStartTimeout: patience, ControlPlaneStopTimeout: patience,
		CRDInstallOptions: envtest.CRDInstallOptions{MaxTime: patience},
	}
	env.ControlPlane.GetAPIServer().Configure().Set("allow-privileged", "true")
	code := 1
	if err := install(env); err != nil {
		fmt.Fprintln(os.Stderr, "these tests need etcd and kube-apiserver in $KUBEBUILDER_ASSETS, as `make test` arranges:", err)
	} else {
		code = m.Run()
	}
	_ = env.Stop()
	os.Exit(code)
}

func install(env *envtest.Environment) (err error) {
	if adminConfig, err = env.Start(); err != nil {
		return err
	}
	etcdURL = env.ControlPlane.Etcd.URL.String()
	if err := v1alpha1.AddToScheme(clientgoscheme.Scheme); err != nil {
		return err
	}
	if api, err = client.New(adminConfig, client.Options{}); err != nil {
		return err
	}
	return errors.Join(apply("../config/default/namespace.yaml"), apply("../config/operator/operator.yaml"))
}

func apply(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	for decoder := utilyaml.NewYAMLToJSONDecoder(file); ; {
		var obj unstructured.Unstructured
		if err := decoder.Decode(&obj.Object); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if len(obj.Object) == 0 {
			continue
		}
		if err := api.Create(context.Background(), &obj, client.FieldValidation("Strict")); err != nil {
			return fmt.Errorf("%s: %s %s: %w", path, obj.GetKind(), obj.GetName(), err)
		}
	}
}

// configOf acts as a service account of the chart, so that a right that it lacks fails a test.
func configOf(account string) *rest.Config {
	config := rest.CopyConfig(adminConfig)
	config.Impersonate.UserName = "system:serviceaccount:" + operatorNamespace + ":" + account
	return config
}
