package pki

import (
	"crypto/tls"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health/grpc_health_v1"
)

func healthy(t *testing.T, conn *grpc.ClientConn) bool {
	t.Helper()
	_, err := grpc_health_v1.NewHealthClient(conn).Check(t.Context(), &grpc_health_v1.HealthCheckRequest{})
	return err == nil
}

func TestACallerWithoutAGoodCertificateGetsNothing(t *testing.T) {
	a := newAuthority(t)
	server := issue(t, a, agent)
	address := serve(t, fixed(server))

	keys, err := server.parse()
	must(t, err)
	foreign := issue(t, newAuthority(t), admin)
	foreign.CA = server.CA
	expired, err := a.issue(admin, time.Now().Add(-2*time.Hour), time.Hour)
	must(t, err)
	withTLS := func(certificates ...tls.Certificate) []grpc.DialOption {
		config := &tls.Config{RootCAs: keys.roots, ServerName: agentName, Certificates: certificates}
		return []grpc.DialOption{grpc.WithTransportCredentials(credentials.NewTLS(config))}
	}
	if !healthy(t, dial(t, address, withTLS(keys.pair)...)) {
		t.Fatal("a plain TLS client with a good certificate was refused")
	}
	for name, options := range map[string][]grpc.DialOption{
		"no TLS":            {grpc.WithTransportCredentials(insecure.NewCredentials())},
		"no certificate":    withTLS(),
		"no role":           withTLS(a.pair),
		"another authority": fixed(foreign).DialOptions(),
		"expired":           fixed(expired).DialOptions(),
	} {
		conn := dial(t, address, options...)
		if got := admitted(t, conn, mine[:]); got != "" || healthy(t, conn) {
			t.Errorf("%s: the caller got through to %q, or to the health service", name, got)
		}
	}
}

func TestOnlyAnAgentIsTrustedAsAServer(t *testing.T) {
	a := newAuthority(t)
	client := issue(t, a, admin)
	foreign := issue(t, newAuthority(t), agent)
	foreign.CA = client.CA
	for name, server := range map[string]Bundle{"an engine": issue(t, a, engine), "an admin": client, "a foreign agent": foreign} {
		if healthy(t, dial(t, serve(t, fixed(server)), fixed(client).DialOptions()...)) {
			t.Errorf("%s passed for an agent", name)
		}
	}
}

func TestRotatesWithoutARestart(t *testing.T) {
	old, next := newAuthority(t), newAuthority(t)
	load := func(id Identity) (*Credentials, string) {
		dir := t.TempDir()
		must(t, issue(t, old, id).Write(dir))
		c, err := Load(dir)
		must(t, err)
		return c, dir
	}
	server, serverDir := load(agent)
	client, clientDir := load(manager)
	address := serve(t, server)
	connect := func() *grpc.ClientConn { return dial(t, address, client.DialOptions()...) }
	expect := func(when string, conn *grpc.ClientConn, want bool) {
		t.Helper()
		if got := healthy(t, conn); got != want {
			t.Fatalf("%s: connected is %v", when, got)
		}
	}
	first := connect()
	expect("at first", first, true)

	renewed := issue(t, next, agent)
	must(t, os.WriteFile(filepath.Join(serverDir, KeyFile), renewed.Key, 0o600))
	expect("with the server's files half replaced", connect(), true)
	must(t, renewed.Write(serverDir))
	expect("with only the server's replaced", connect(), false)
	must(t, issue(t, next, manager).Write(clientDir))
	expect("with both replaced", connect(), true)
	expect("on the first connection", first, true)
}

func TestLoadNamesWhatIsWrong(t *testing.T) {
	a := newAuthority(t)
	good, other := issue(t, a, agent), issue(t, a, agent)
	for want, b := range map[string]Bundle{
		"ca.crt holds no certificate": {CA: []byte("text"), Cert: good.Cert, Key: good.Key},
		"does not match":              {CA: good.CA, Cert: good.Cert, Key: other.Key},
		"has no role":                 {CA: good.CA, Cert: a.certPEM, Key: a.keyPEM},
	} {
		dir := t.TempDir()
		must(t, b.Write(dir))
		if _, err := Load(dir); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if _, err := Load(t.TempDir()); err == nil || !strings.Contains(err.Error(), CAFile) {
		t.Errorf("an empty directory gave %v", err)
	}
}

func TestNeedsIssue(t *testing.T) {
	first := newAuthority(t)
	a, err := ParseAuthority(first.PEM())
	must(t, err)
	good, foreign, now := issue(t, first, engine), issue(t, newAuthority(t), engine), time.Now()
	foreign.CA = good.CA
	for name, c := range map[string]struct {
		bundle Bundle
		id     Identity
		age    time.Duration
		want   bool
	}{
		"new":               {good, engine, 0, false},
		"half used":         {good, engine, 30 * time.Minute, false},
		"mostly used":       {good, engine, 41 * time.Minute, true},
		"not yet valid":     {good, engine, -2 * clockSkew, true},
		"empty":             {Bundle{}, engine, 0, true},
		"another volume":    {good, Identity{Role: RoleEngine, Volume: theirs}, 0, true},
		"another authority": {foreign, engine, 0, true},
	} {
		if got := a.NeedsIssue(c.bundle, c.id, now.Add(c.age)); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}

func TestIssueRefusesNonsense(t *testing.T) {
	a := newAuthority(t)
	for _, id := range []Identity{{}, {Role: "root"}, {Role: RoleEngine}, {Role: RoleAgent, Volume: mine}} {
		if _, err := a.Issue(id, time.Hour); err == nil {
			t.Errorf("%+v got a certificate", id)
		}
	}
	leaf := issue(t, a, admin)
	if _, err := ParseAuthority(leaf.Cert, leaf.Key); err == nil {
		t.Error("an admin's certificate passed for an authority's")
	}
}
