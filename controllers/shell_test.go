package controllers

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"

	"k8s.io/client-go/tools/clientcmd"
	clientcmdapi "k8s.io/client-go/tools/clientcmd/api"
)

// builtCommands returns a directory with this repository's commands.
var builtCommands = sync.OnceValues(func() (string, error) {
	dir, err := filepath.Abs("../bin/test")
	if err != nil {
		return "", err
	}
	if output, err := exec.Command("go", "build", "-ldflags", "-s -w", "-o", dir+"/", "../cmd/...").CombinedOutput(); err != nil {
		return "", fmt.Errorf("build the commands: %w: %s", err, output)
	}
	return dir, nil
})

// shell is a person's terminal. It has kubectl, the plugin and an administrator's kubeconfig.
type shell struct {
	*world
	home string
	env  []string
	// enginePID is that of the last engine that was started as a process.
	enginePID int
}

func (w *world) shell() *shell {
	w.Helper()
	commands, err := builtCommands()
	w.must(err)
	s := &shell{world: w, home: w.TempDir()}
	kubeconfig := filepath.Join(s.home, "kubeconfig")
	w.must(clientcmd.WriteToFile(clientcmdapi.Config{
		Clusters:       map[string]*clientcmdapi.Cluster{"test": {Server: adminConfig.Host, CertificateAuthorityData: adminConfig.CAData}},
		AuthInfos:      map[string]*clientcmdapi.AuthInfo{"admin": {ClientCertificateData: adminConfig.CertData, ClientKeyData: adminConfig.KeyData}},
		Contexts:       map[string]*clientcmdapi.Context{"envtest": {Cluster: "test", AuthInfo: "admin"}},
		CurrentContext: "envtest",
	}, kubeconfig))
	path := strings.Join([]string{s.home, commands, os.Getenv("KUBEBUILDER_ASSETS"), os.Getenv("PATH")}, ":")
	s.env = []string{"HOME=" + s.home, "KUBECONFIG=" + kubeconfig, "PATH=" + path}
	return s
}

// command runs a line from the repository's root, in place of the shell that read it.
func (s *shell) command(line string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(s.Context(), patience)
	s.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, "sh", "-c", "exec "+line)
	cmd.Env, cmd.Dir = s.env, ".."
	return cmd
}

func (s *shell) try(line string) (stdout, stderr string, err error) {
	var out, errOut strings.Builder
	cmd := s.command(line)
	cmd.Stdout, cmd.Stderr = &out, &errOut
	err = cmd.Run()
	s.Logf("$ %s\n%.3000s%s", line, &out, &errOut)
	return out.String(), errOut.String(), err
}

// run demands success, and output that matches each pattern.
func (s *shell) run(line string, patterns ...string) string {
	s.Helper()
	stdout, _, err := s.try(line)
	s.must(err)
	s.matches(stdout, patterns...)
	return stdout
}

// fail demands failure, and output that matches each pattern.
func (s *shell) fail(line string, patterns ...string) {
	s.Helper()
	stdout, stderr, err := s.try(line)
	if err == nil {
		s.Errorf("%s succeeded", line)
	}
	s.matches(stdout+stderr, patterns...)
}

// matches lets a space in a pattern stand for any number of them.
func (s *shell) matches(text string, patterns ...string) {
	s.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile("(?m)" + strings.ReplaceAll(pattern, " ", " +")).MatchString(text) {
			s.Errorf("nothing matches %s in:\n%s", pattern, text)
		}
	}
}

// file writes a file, and returns its path.
func (s *shell) file(name, text string) string {
	s.Helper()
	path := filepath.Join(s.home, name)
	s.must(os.WriteFile(path, []byte(text), 0o600))
	return path
}

func fromJSON[T any](s *shell, line string) (value T) {
	s.Helper()
	s.must(json.Unmarshal([]byte(s.run(line)), &value))
	return value
}
