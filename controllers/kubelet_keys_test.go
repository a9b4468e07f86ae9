package controllers

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/internal/engine/pod"
)

// secretMountedAt returns nil if a pod's container has none in a directory.
func secretMountedAt(p *corev1.Pod, dir string) *corev1.SecretVolumeSource {
	for _, mount := range p.Spec.Containers[0].VolumeMounts {
		for _, v := range p.Spec.Volumes {
			if mount.MountPath == dir && v.Name == mount.Name {
				return v.Secret
			}
		}
	}
	return nil
}

// keySecretOf returns the Secret that is mounted where an engine is told to look for passphrases, or "".
func keySecretOf(engine *corev1.Pod) string {
	args := engine.Spec.Containers[0].Args
	if flag := slices.Index(args, "--key-dir"); flag >= 0 {
		return secretMountedAt(engine, args[flag+1]).SecretName
	}
	return ""
}

func (k *kubelet) keyDirOf(engine *corev1.Pod) pod.KeyDir {
	if keySecretOf(engine) == "" {
		return ""
	}
	return pod.KeyDir(filepath.Join(k.dir, "pods", string(engine.UID), "keys"))
}

// mountKeys makes dir show the Secret's present version. Like the kubelet, it swaps all files at once.
func mountKeys(ctx context.Context, engine *corev1.Pod, dir pod.KeyDir) error {
	if dir == "" {
		return nil
	}
	var secret corev1.Secret
	if err := api.Get(ctx, client.ObjectKey{Namespace: engine.Namespace, Name: keySecretOf(engine)}, &secret); err != nil {
		return err
	}
	version := string(dir) + "-" + secret.ResourceVersion
	if shown, _ := os.Readlink(string(dir)); shown == version {
		return nil
	}
	failures := os.MkdirAll(version, 0o700)
	for name, content := range secret.Data {
		failures = errors.Join(failures, os.WriteFile(filepath.Join(version, name), content, 0o600))
	}
	return errors.Join(failures, os.Symlink(version, version+".link"), os.Rename(version+".link", string(dir)))
}

// sharedLog collects what several loggers write. The zero value is ready.
type sharedLog struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *sharedLog) logger() *slog.Logger { return slog.New(slog.NewTextHandler(l, nil)) }

func (l *sharedLog) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *sharedLog) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}
