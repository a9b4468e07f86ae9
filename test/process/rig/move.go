package rig

import (
	"context"
	"fmt"
	"net"
	"path/filepath"
	"strings"

	"google.golang.org/grpc"

	"github.com/codedvolume/codedvolume/internal/transport/pki"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// Spare is an agent that holds no shard yet.
type Spare struct {
	Address string

	binary, dir string
	process     *Process
}

// StartSpare starts the cluster's one spare agent.
func (c *Cluster) StartSpare(binary string) Spare {
	c.t.Helper()
	s := Spare{Address: fmt.Sprintf("127.0.0.1:%d", 7000+len(c.Dirs)), binary: binary, dir: filepath.Join(c.t.TempDir(), "spare")}
	s.process = c.startServer([]string{binary, "agent", "--dir", s.dir, "--listen", s.Address, c.SecurityFlag("agent")})
	s.process.awaitOutput("its address", func() bool { return strings.Contains(s.process.Stderr(), "agent is serving") })
	return s
}

// Replace kills a shard's agent, and has the cluster take the spare for it.
func (c *Cluster) Replace(shard int, s Spare) {
	c.t.Helper()
	c.KillAgents(shard)
	c.Addresses[shard], c.Dirs[shard], c.AgentBinaries[shard], c.Agents[shard] = s.Address, s.dir, s.binary, s.process
}

// Client lets the test call one of the namespace's agents as its admin, for what no command does.
func (c *Cluster) Client(address string) *agent.Client {
	c.t.Helper()
	credentials, err := pki.Load(filepath.Join(c.Certs, "admin"))
	Must(c.t, err)
	dial := func(ctx context.Context, address string) (conn net.Conn, err error) {
		err = c.within(func() (err error) {
			conn, err = new(net.Dialer).DialContext(ctx, "tcp", address)
			return err
		})
		return conn, err
	}
	client, err := agent.Dial(address, append(credentials.DialOptions(), grpc.WithContextDialer(dial))...)
	Must(c.t, err)
	c.t.Cleanup(func() { _ = client.Close() })
	return client
}

// StartReleased starts the pod as release 0.1.0 has it, with one container, and waits for the device.
func (p *Pod) StartReleased() *Pod {
	p.c.t.Helper()
	p.SendOrders()
	p.Engine.Process = p.c.startServer([]string{
		"unshare", "--mount", "sh", "-c", privateRun, "sh", p.c.Binary, "engine", "--orders", p.path("orders"),
		p.c.SecurityFlag("admin"), "--ready-address", "127.0.0.1:0", "--tag", p.Tag,
	})
	p.AwaitServing()
	return p
}
