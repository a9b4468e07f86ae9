package process

import (
	"bytes"
	endian "encoding/binary"
	"math/rand/v2"
	"os"
	"testing"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/codedvolume/codedvolume/test/process/rig"
)

const block = 4096

// model writes to a device and knows what each block may hold. A block's bytes follow from
// its number and version, and version 0 is zeros. It is not safe for concurrent use.
type model struct {
	t      *testing.T
	device *os.File
	buffer []byte
	// A block holds its latest version, or after a crash any since the one last flushed.
	latest, flushed []uint32
	unflushed       []int64
}

// newModel covers the first sizeBytes of a new volume.
func newModel(t *testing.T, path string, sizeBytes int64) *model {
	t.Helper()
	buffer, err := unix.Mmap(-1, 0, 4*mib, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	rig.Must(t, err)
	m := &model{t: t, buffer: buffer, latest: make([]uint32, sizeBytes/block), flushed: make([]uint32, sizeBytes/block)}
	m.open(path)
	t.Cleanup(m.close)
	return m
}

func (m *model) size() int64 { return int64(len(m.latest)) * block }

// open uses direct I/O, so that every read reaches the engine.
func (m *model) open(path string) {
	m.t.Helper()
	m.close()
	var err error
	m.device, err = os.OpenFile(path, os.O_RDWR|unix.O_DIRECT, 0)
	rig.Must(m.t, err)
}

func (m *model) close() { _ = m.device.Close() }

func fillBlock(p []byte, number int64, version uint32) {
	if version == 0 {
		clear(p[:block])
		return
	}
	source := rand.NewPCG(uint64(number), uint64(version))
	for i := 0; i < block; i += 8 {
		endian.LittleEndian.PutUint64(p[i:], source.Uint64())
	}
	endian.LittleEndian.PutUint32(p, version)
}

func (m *model) next(p []byte, number int64) {
	m.latest[number]++
	m.unflushed = append(m.unflushed, number)
	fillBlock(p, number, m.latest[number])
}

func (m *model) write(off, length int64) error {
	for end := off + length; off < end; {
		p := m.buffer[:min(end-off, int64(len(m.buffer)))]
		for i := 0; i < len(p); i += block {
			m.next(p[i:], (off+int64(i))/block)
		}
		if _, err := m.device.WriteAt(p, off); err != nil {
			return err
		}
		off += int64(len(p))
	}
	return nil
}

// scatter overwrites count different blocks at random, several at a time.
func (m *model) scatter(random *rand.Rand, count int) error {
	const depth = 16
	numbers := random.Perm(len(m.latest))[:count]
	for len(numbers) > 0 {
		batch := numbers[:min(len(numbers), len(m.buffer)/block)]
		numbers = numbers[len(batch):]
		for i, number := range batch {
			m.next(m.buffer[i*block:], int64(number))
		}
		var writers errgroup.Group
		for first := range depth {
			writers.Go(func() error {
				for i := first; i < len(batch); i += depth {
					if _, err := m.device.WriteAt(m.buffer[i*block:][:block], int64(batch[i])*block); err != nil {
						return err
					}
				}
				return nil
			})
		}
		if err := writers.Wait(); err != nil {
			return err
		}
	}
	return nil
}

func (m *model) flush() error {
	if err := m.device.Sync(); err != nil {
		return err
	}
	for _, number := range m.unflushed {
		m.flushed[number] = m.latest[number]
	}
	m.unflushed = m.unflushed[:0]
	return nil
}

func (m *model) writeAndFlush(off, length int64) error {
	if err := m.write(off, length); err != nil {
		return err
	}
	return m.flush()
}

func (m *model) fill() {
	m.t.Helper()
	rig.Must(m.t, m.writeAndFlush(0, m.size()))
}

// discard discards a range and flushes.
func (m *model) discard(off, length int64) {
	m.t.Helper()
	rig.Must(m.t, unix.Fallocate(int(m.device.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, length))
	clear(m.latest[off/block:][:length/block])
	clear(m.flushed[off/block:][:length/block])
	rig.Must(m.t, m.flush())
}

// verify demands the latest version of every block.
func (m *model) verify() {
	m.t.Helper()
	m.check(m.latest)
}

// verifyAfterCrash accepts the loss of what was not flushed. What it finds must then stay.
func (m *model) verifyAfterCrash() {
	m.t.Helper()
	m.check(m.flushed)
	copy(m.flushed, m.latest)
	m.unflushed = nil
}

func (m *model) check(oldest []uint32) {
	m.t.Helper()
	want := make([]byte, block)
	for off := int64(0); off < m.size(); off += int64(len(m.buffer)) {
		p := m.buffer[:min(m.size()-off, int64(len(m.buffer)))]
		_, err := m.device.ReadAt(p, off)
		rig.Must(m.t, err)
		for number := off / block; len(p) > 0; number, p = number+1, p[block:] {
			version := endian.LittleEndian.Uint32(p)
			if fillBlock(want, number, version); !bytes.Equal(p[:block], want) {
				m.t.Fatalf("block %d holds bytes that were never written to it", number)
			}
			if version < oldest[number] || version > m.latest[number] {
				m.t.Fatalf("block %d has version %d, want %d to %d", number, version, oldest[number], m.latest[number])
			}
			m.latest[number] = version
		}
	}
}

// detach stops an engine cleanly.
func (m *model) detach(e rig.Engine) {
	m.t.Helper()
	m.close()
	e.Stop()
}

func (m *model) attach(c *rig.Cluster, flags ...string) rig.Engine {
	m.t.Helper()
	e := c.Attach(flags...)
	m.open(e.Device)
	return e
}

// filledVolume returns an attached volume that is written from end to end.
func filledVolume(t *testing.T, c *rig.Cluster, sizeBytes int64) (rig.Engine, *model) {
	t.Helper()
	e := c.Attach()
	m := newModel(t, e.Device, sizeBytes)
	m.fill()
	return e, m
}

// newRandom logs its seed, which the test shows if it fails.
func newRandom(t *testing.T) *rand.Rand {
	t.Helper()
	seed := rand.Uint64()
	t.Logf("seed %d", seed)
	return rand.New(rand.NewPCG(seed, 0))
}
