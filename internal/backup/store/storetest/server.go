// Package storetest gives tests a real S3 server on loopback, and a proxy that puts faults in front of it.
package storetest

import (
	"crypto/rand"
	"fmt"
	mathrand "math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/codedvolume/codedvolume/internal/backup/store"
)

const (
	// Bucket exists on every server.
	Bucket = "backups"
	// Region is that of every server.
	Region = "us-east-1"

	startTimeout = 2 * time.Minute
)

// Access is how to reach a bucket, at a server or through a proxy.
type Access struct {
	Endpoint    string
	Credentials store.Credentials
	// CABundle is set if the endpoint has TLS.
	CABundle []byte
}

// URL names a prefix of the bucket. It has the endpoint, so that no mistake in a test sends a request to Amazon.
func (a Access) URL(prefix string) string {
	return fmt.Sprintf("s3://%s/%s?endpoint=%s", Bucket, prefix, a.Endpoint)
}

// Options have the default patience. A test of a lasting fault should shorten it.
func (a Access) Options() store.Options {
	return store.Options{Endpoint: a.Endpoint, Region: Region, Credentials: a.Credentials, CABundle: a.CABundle}
}

// Environment has the variables that a command needs, as NAME=VALUE.
func (a Access) Environment() []string {
	return []string{
		"AWS_ENDPOINT_URL_S3=" + a.Endpoint,
		"AWS_REGION=" + Region,
		"AWS_ACCESS_KEY_ID=" + a.Credentials.AccessKey,
		"AWS_SECRET_ACCESS_KEY=" + a.Credentials.SecretKey,
	}
}

// Open returns the store at a prefix of the bucket.
func (a Access) Open(t testing.TB, prefix string) store.Store {
	t.Helper()
	opened, err := store.Open(a.URL(prefix), a.Options())
	if err != nil {
		t.Fatal(err)
	}
	return opened
}

// Server is a versitygw process.
type Server struct {
	Access
	// BucketDir has a file for each object, at the path that its key gives. A test may damage them.
	BucketDir string
}

// ServerArguments have versitygw serve each folder of dir as a bucket.
func ServerArguments(address, dir string) []string {
	return []string{"--port", address, "--region", Region, "--keep-alive", "--quiet", "posix", dir}
}

// ServerEnvironment has versitygw accept the credentials.
func (a Access) ServerEnvironment() []string {
	return []string{"ROOT_ACCESS_KEY=" + a.Credentials.AccessKey, "ROOT_SECRET_KEY=" + a.Credentials.SecretKey}
}

// Start runs a server with an empty bucket until the test ends.
func Start(t testing.TB) *Server {
	t.Helper()
	return StartIn(t, t.TempDir())
}

// StartIn is like Start, but keeps the bucket in the given directory, which must take extended attributes.
func StartIn(t testing.TB, dir string) *Server {
	t.Helper()
	program, err := exec.LookPath("versitygw")
	if err != nil {
		t.Fatalf("this test needs an S3 server: run `hack/tool versitygw`, and add bin/tools to PATH: %v", err)
	}
	address := freeAddress(t)
	server := &Server{
		Access:    Access{Endpoint: "http://" + address, Credentials: store.Credentials{AccessKey: rand.Text(), SecretKey: rand.Text()}},
		BucketDir: filepath.Join(dir, Bucket),
	}
	if err := os.MkdirAll(server.BucketDir, 0o700); err != nil {
		t.Fatal(err)
	}
	log, err := os.Create(filepath.Join(t.TempDir(), "versitygw.log"))
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	cmd := exec.Command(program, ServerArguments(address, dir)...)
	cmd.Env = server.ServerEnvironment()
	cmd.Stdout, cmd.Stderr = log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := cmd.Start(); err != nil {
		t.Fatalf("start versitygw: %v", err)
	}
	exited := make(chan struct{})
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		<-exited
	})
	if err := awaitListening(address, exited); err != nil {
		output, _ := os.ReadFile(log.Name())
		t.Fatalf("versitygw %v:\n%s", err, output)
	}
	return server
}

// freeAddress picks a loopback address at random, so that no other test takes the port before the server does.
func freeAddress(t testing.TB) string {
	t.Helper()
	listener, err := net.Listen("tcp", fmt.Sprintf("127.%d.%d.%d:0", 1+mathrand.N(254), mathrand.N(256), 1+mathrand.N(254)))
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	return listener.Addr().String()
}

func awaitListening(address string, exited <-chan struct{}) error {
	deadline := time.After(startTimeout)
	for {
		connection, err := net.Dial("tcp", address)
		if err == nil {
			return connection.Close()
		}
		select {
		case <-exited:
			return fmt.Errorf("exited before it listened on %s", address)
		case <-deadline:
			return fmt.Errorf("did not listen within %v: %w", startTimeout, err)
		case <-time.After(10 * time.Millisecond):
		}
	}
}
