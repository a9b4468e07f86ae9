package vfs

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"sync"
	"testing"

	"github.com/codedvolume/codedvolume/internal/transport/buffers"
)

const testBlocks = 100

func filled(t *testing.T) (Dir, []byte) {
	t.Helper()
	dir, content := Dir(t.TempDir()), make([]byte, testBlocks*directBytes+100)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	if err := os.WriteFile(dir.path("file"), content, 0o600); err != nil {
		t.Fatal(err)
	}
	return dir, content
}

func open(t *testing.T, dir Dir) File {
	t.Helper()
	f, err := dir.Open("file", Read)
	if err == nil {
		t.Cleanup(func() { _ = f.Close() })
		err = f.Sync()
	}
	if err != nil {
		t.Fatal(err)
	}
	return f
}

// There are more readers than rings, and more requests than a ring holds. Some run past the file's end.
func TestReadAllAgreesWithReadAt(t *testing.T) {
	dir, content := filled(t)
	var readers sync.WaitGroup
	for seed := range uint64(2 * maxRings) {
		files, random := []File{open(t, dir), open(t, dir)}, rand.New(rand.NewPCG(seed, 0))
		readers.Go(func() {
			requests := make([]Request, random.IntN(5*ringRequests))
			for i := range requests {
				offset, length := random.IntN(testBlocks+3)*directBytes, (1+random.IntN(4))*directBytes
				if random.IntN(3) == 0 {
					offset, length = offset+random.IntN(directBytes), 1+random.IntN(length)
				}
				requests[i] = Request{File: files[random.IntN(2)], Into: buffers.Get(length), Offset: int64(offset)}
			}
			files[0].DropCache()
			ReadAll(requests)
			for _, r := range requests {
				want := make([]byte, len(r.Into))
				_, err := bytes.NewReader(content).ReadAt(want, r.Offset)
				if !errors.Is(r.Err, err) || err == nil && !bytes.Equal(r.Into, want) {
					t.Errorf("seed %d: %d bytes at %d give other bytes, or %v and not %v", seed, len(want), r.Offset, r.Err, err)
				}
			}
		})
	}
	readers.Wait()
}

// ReadAll would hide a ring that never works.
func TestARingFillsWholeRequestsOnly(t *testing.T) {
	dir, content := filled(t)
	f := open(t, dir)
	inside := &Request{File: f, Into: buffers.Get(directBytes), Offset: directBytes}
	short := &Request{File: f, Into: buffers.Get(directBytes), Offset: testBlocks * directBytes}
	readDirect([]*Request{short, inside})
	if !inside.done || !bytes.Equal(inside.Into, content[directBytes:][:directBytes]) {
		t.Error("the ring did not read a block: is fs.aio-max-nr used up?")
	}
	if short.done {
		t.Error("a short read counts as done")
	}
}
