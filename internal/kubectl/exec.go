package kubectl

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/client-go/kubernetes/scheme"
	typedcorev1 "k8s.io/client-go/kubernetes/typed/core/v1"
	"k8s.io/client-go/tools/remotecommand"
	"k8s.io/streaming/pkg/httpstream"

	"github.com/codedvolume/codedvolume/internal/kubectl/nodecheck"
	"github.com/codedvolume/codedvolume/internal/version"
)

const checkTimeout = 45 * time.Second

// askPod runs a subcommand of codedvolume in a container, and decodes the JSON that it prints.
func askPod[T nodecheck.Report | nodecheck.Activities | version.Info](ctx context.Context, c *cluster, pod *corev1.Pod, container string, args []string) (found T, err error) {
	executor, err := c.executor(pod, container, append([]string{"codedvolume"}, args...))
	if err != nil {
		return found, err
	}
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	var stdout, stderr bytes.Buffer
	if err := executor.StreamWithContext(ctx, remotecommand.StreamOptions{Stdout: &stdout, Stderr: &stderr}); err != nil {
		// After a timeout, the streams may still be written to.
		if ctx.Err() == nil && stderr.Len() > 0 {
			err = fmt.Errorf("%w: %s", err, bytes.TrimSpace(stderr.Bytes()))
		}
		return found, err
	}
	if err := json.Unmarshal(stdout.Bytes(), &found); err != nil {
		return found, fmt.Errorf("read its answer: %w", err)
	}
	return found, nil
}

// executor tries WebSockets and then SPDY, as `kubectl exec` does.
func (c *cluster) executor(pod *corev1.Pod, container string, command []string) (remotecommand.Executor, error) {
	core, err := typedcorev1.NewForConfig(c.config)
	if err != nil {
		return nil, err
	}
	url := core.RESTClient().Post().Namespace(pod.Namespace).Resource("pods").Name(pod.Name).SubResource("exec").
		VersionedParams(&corev1.PodExecOptions{Container: container, Command: command, Stdout: true, Stderr: true}, scheme.ParameterCodec).URL()
	websocket, err := remotecommand.NewWebSocketExecutor(c.config, http.MethodGet, url.String())
	if err != nil {
		return nil, err
	}
	spdy, err := remotecommand.NewSPDYExecutor(c.config, http.MethodPost, url)
	if err != nil {
		return nil, err
	}
	return remotecommand.NewFallbackExecutor(websocket, spdy, func(err error) bool {
		return httpstream.IsUpgradeFailure(err) || httpstream.IsHTTPSProxyError(err)
	})
}

// isRefusal reports whether the user may not exec. A refused upgrade does not always keep the error's type.
func isRefusal(err error) bool {
	return err != nil && (apierrors.IsForbidden(err) || strings.Contains(err.Error(), `resource "pods/exec"`))
}
