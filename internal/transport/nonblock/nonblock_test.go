package nonblock

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"testing"
	"time"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func pair(t *testing.T) (near, far net.Conn) {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	near, err = new(net.Dialer).DialContext(t.Context(), "tcp", listener.Addr().String())
	must(t, err)
	far, err = listener.Accept()
	must(t, err)
	t.Cleanup(func() { _, _ = near.Close(), far.Close() })
	return Conn(near), Conn(far)
}

func TestMoreThanASocketHoldsArrivesWholeAndThenEnds(t *testing.T) {
	near, far := pair(t)
	want := make([]byte, 32<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(want)
	sent := make(chan error)
	go func() {
		_, err := near.Write(want)
		sent <- errors.Join(err, near.Close())
	}()
	got, err := io.ReadAll(far)
	if must(t, errors.Join(err, <-sent)); !bytes.Equal(got, want) {
		t.Errorf("%d bytes arrived, and they differ from those sent", len(got))
	}
}

func TestADeadlineOrACloseEndsAWait(t *testing.T) {
	near, far := pair(t)
	must(t, near.SetDeadline(time.Now().Add(20*time.Millisecond)))
	if _, err := near.Write(make([]byte, 64<<20)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a write that nobody reads gave %v", err)
	}
	if _, err := near.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a read past its deadline gave %v", err)
	}
	time.AfterFunc(20*time.Millisecond, func() { _ = far.Close() })
	if _, err := io.ReadAll(far); !errors.Is(err, net.ErrClosed) {
		t.Errorf("a read of a closed connection gave %v", err)
	}
}
