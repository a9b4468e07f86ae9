package process

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/codedvolume/codedvolume/test/process/rig"
)

// loggedVolume is an attached volume whose engine and agents share one pipe for their standard error.
type loggedVolume struct {
	*rig.Cluster
	t      *testing.T
	engine rig.Engine
	model  *model
	reader *os.File
}

func newLoggedVolume(t *testing.T) *loggedVolume {
	t.Helper()
	reader, writer, err := os.Pipe()
	rig.Must(t, err)
	t.Cleanup(func() { _, _ = reader.Close(), writer.Close() })
	v := &loggedVolume{Cluster: rig.NewCluster(t, binary, fourTwo), t: t, reader: reader}
	v.ServerLog = writer
	v.engine, v.model = filledVolume(t, v.Create(mib), mib)
	return v
}

// fillPipe leaves no room for one more byte. It opens the pipe anew, so that the servers' end stays blocking.
func (v *loggedVolume) fillPipe() {
	v.t.Helper()
	fd, err := unix.Open(fmt.Sprintf("/proc/self/fd/%d", v.ServerLog.Fd()), unix.O_WRONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	rig.Must(v.t, err)
	defer unix.Close(fd)
	for err == nil {
		_, err = unix.Write(fd, []byte{'\n'})
	}
	if !errors.Is(err, unix.EAGAIN) {
		v.t.Fatalf("filling the pipe: %v", err)
	}
}

// writeThroughARestart gives the engine and an agent things to log, and demands that I/O goes on.
func (v *loggedVolume) writeThroughARestart() {
	v.t.Helper()
	write := func() error { return v.model.writeAndFlush(0, mib) }
	v.KillAgents(1)
	rig.Must(v.t, await(v.t, background(write)))
	v.StartAgents()
	v.AwaitHealthy()
	rig.Must(v.t, await(v.t, background(write)))
	v.model.verify()
}

func TestServersOutliveTheirLogReader(t *testing.T) {
	t.Parallel()
	for name, fail := range map[string]func(*loggedVolume){
		"stalled": (*loggedVolume).fillPipe,
		"gone":    func(v *loggedVolume) { rig.Must(v.t, v.reader.Close()) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			v := newLoggedVolume(t)
			fail(v)
			v.writeThroughARestart()

			// A fenced engine has an error to print as it ends.
			successor := v.Attach()
			if v.model.writeAndFlush(0, block) == nil {
				t.Error("a fenced engine flushed")
			}
			v.model.close()
			rig.Await(t, rig.Patience, "the fenced engine to end", v.engine.Exited)
			if code := v.engine.Wait(); code != 1 {
				t.Errorf("the fenced engine exited with %d", code)
			}
			successor.Stop()
			for _, agent := range v.Agents {
				agent.Stop()
			}
		})
	}
}

func TestALogReaderThatResumesGetsWhatItMissed(t *testing.T) {
	t.Parallel()
	v := newLoggedVolume(t)
	v.fillPipe()
	v.writeThroughARestart()
	rig.Must(t, await(t, background(func() error {
		for lines := bufio.NewScanner(v.reader); lines.Scan(); {
			if strings.Contains(lines.Text(), "lost an agent") {
				return nil
			}
		}
		return errors.New("the log ended without a word of the lost agent")
	})))
}
