package controllers

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/internal/engine/backuppod"
	enginepod "github.com/codedvolume/codedvolume/internal/engine/pod"
	"github.com/codedvolume/codedvolume/internal/transport/pki"
)

// backupKubelet runs the backups' pods: their real code, with the files and the arguments that their specs give.
type backupKubelet struct {
	dir string
	log sharedLog

	mu   sync.Mutex
	runs map[types.UID]*backupRun
	// specs has every pod that was started.
	specs []corev1.Pod
	// paused keeps new pods from starting.
	paused bool
	// agentPatience is that of new pods.
	agentPatience time.Duration
}

type backupRun struct {
	ip     string
	cancel context.CancelFunc
	// ended is closed once err is set.
	ended chan struct{}
	err   error
}

func (k *backupKubelet) run(ctx context.Context) {
	for ctx.Err() == nil {
		if err := k.sync(ctx); ignoreStale(err) != nil && ctx.Err() == nil {
			fmt.Fprintln(os.Stderr, "backup kubelet:", err)
		}
		time.Sleep(pollInterval / 2)
	}
	k.killAll()
}

// killAll ends the running processes, which then count as failed.
func (k *backupKubelet) killAll() {
	k.with(func() {
		for _, run := range k.runs {
			run.cancel()
			<-run.ended
		}
	})
}

func (k *backupKubelet) with(change func()) {
	k.mu.Lock()
	defer k.mu.Unlock()
	change()
}

func listBackupPods(ctx context.Context) ([]corev1.Pod, error) {
	var pods corev1.PodList
	err := api.List(ctx, &pods, client.InNamespace(operatorNamespace), client.MatchingLabels(componentLabels(backupComponent)))
	return pods.Items, err
}

func (k *backupKubelet) sync(ctx context.Context) (failures error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	pods, err := listBackupPods(ctx)
	if err != nil {
		return err
	}
	for uid, run := range k.runs {
		if !slices.ContainsFunc(pods, func(pod corev1.Pod) bool { return pod.UID == uid }) {
			run.cancel()
			<-run.ended
			delete(k.runs, uid)
		}
	}
	for i := range pods {
		if pod := &pods[i]; !podEnded(pod) && (!k.paused || k.runs[pod.UID] != nil) {
			failures = errors.Join(failures, k.syncPod(ctx, pod))
		}
	}
	return failures
}

func (k *backupKubelet) syncPod(ctx context.Context, pod *corev1.Pod) (err error) {
	if err := k.mount(ctx, pod); err != nil {
		return err
	}
	run := k.runs[pod.UID]
	if run == nil {
		if run, err = k.start(ctx, pod); err != nil {
			return err
		}
		k.runs[pod.UID], k.specs = run, append(k.specs, *pod.DeepCopy())
	}
	phase, state := corev1.PodRunning, corev1.ContainerState{Running: &corev1.ContainerStateRunning{}}
	select {
	case <-run.ended:
		end := &corev1.ContainerStateTerminated{Reason: "Completed", ExitCode: int32(backuppod.ExitCode(run.err))}
		if phase, state = corev1.PodSucceeded, (corev1.ContainerState{Terminated: end}); run.err != nil {
			phase, end.Reason, end.Message = corev1.PodFailed, "Error", "codedvolume: "+run.err.Error()
		}
	default:
	}
	if pod.Status.Phase == phase {
		return nil
	}
	pod.Status.Phase, pod.Status.PodIP = phase, run.ip
	pod.Status.ContainerStatuses = []corev1.ContainerStatus{{Name: pod.Spec.Containers[0].Name, State: state}}
	return api.Status().Update(ctx, pod)
}

// mount writes a pod's volumes under its own root, and replaces each file at once.
func (k *backupKubelet) mount(ctx context.Context, pod *corev1.Pod) (failures error) {
	for _, mount := range pod.Spec.Containers[0].VolumeMounts {
		source := pod.Spec.Volumes[slices.IndexFunc(pod.Spec.Volumes, func(v corev1.Volume) bool { return v.Name == mount.Name })]
		var files corev1.Secret
		if source.Secret == nil {
			files.Data = map[string][]byte{source.DownwardAPI.Items[0].Path: []byte(pod.Annotations[ordersAnnotation])}
		} else if err := api.Get(ctx, client.ObjectKey{Namespace: pod.Namespace, Name: source.Secret.SecretName}, &files); err != nil {
			return err
		}
		dir := filepath.Join(k.dir, string(pod.UID), mount.MountPath)
		failures = errors.Join(failures, os.MkdirAll(dir, 0o700))
		for name, content := range files.Data {
			path := filepath.Join(dir, name)
			failures = errors.Join(failures, os.WriteFile(path+".new", content, 0o600), os.Rename(path+".new", path))
		}
	}
	return failures
}

func (k *backupKubelet) start(ctx context.Context, pod *corev1.Pod) (*backupRun, error) {
	args := pod.Spec.Containers[0].Args
	path := func(flag string) string {
		return filepath.Join(k.dir, string(pod.UID), args[slices.Index(args, flag)+1])
	}
	config := backuppod.Config{
		OrdersFile: path("--orders"), RepositoryDir: path("--repository-dir"), Meter: new(backuppod.Meter), Logger: k.log.logger(),
		KeyDir:        enginepod.KeyDir(path("--key-dir")),
		DialOptions:   pki.NewCredentials(func() (pki.Bundle, error) { return pki.ReadBundle(path("--tls-dir")) }).DialOptions(),
		StorePatience: 2 * pollInterval, AgentPatience: k.agentPatience,
	}
	run := &backupRun{ip: fmt.Sprintf("127.78.%d.%d", rand.N(250), 1+rand.N(250)), ended: make(chan struct{})}
	listener, err := net.Listen("tcp", net.JoinHostPort(run.ip, strconv.Itoa(backuppod.ProgressPort)))
	if err != nil {
		return nil, err
	}
	mux := http.NewServeMux()
	mux.Handle("GET "+backuppod.ProgressPath, config.Meter)
	server := &http.Server{Handler: mux}
	go func() { _ = server.Serve(listener) }()
	ctx, run.cancel = context.WithCancel(ctx)
	// The address stays the pod's for as long as the manager may ask it.
	context.AfterFunc(ctx, func() { _ = server.Close() })
	go func() {
		defer close(run.ended)
		run.err = backuppod.Run(ctx, config)
	}()
	return run, nil
}
