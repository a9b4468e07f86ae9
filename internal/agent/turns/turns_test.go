package turns

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/codedvolume/codedvolume/internal/agent/vfs"
)

const kib, mib = 1 << 10, 1 << 20

// model is a disk that serves its queue in order, by a bubble's clock.
type model struct {
	vfs.FS
	// perMiB is its time for the bytes, and away that of the way there and back, which calls can travel together.
	perMiB, away time.Duration
	// hung is closed to end the calls of the volume "hung".
	hung chan struct{}

	mu   sync.Mutex
	free time.Time
	// queued is the bytes of the calls that it has, and ahead what each small call has found of them.
	queued, mostQueued int
	ahead              []int
}

func (m *model) Open(name string, _ vfs.Mode) (vfs.File, error) {
	return modelFile{model: m, hangs: strings.HasPrefix(name, "hung/")}, nil
}

type modelFile struct {
	vfs.File
	*model
	hangs bool
}

func (f modelFile) ReadAt(p []byte, _ int64) (int, error)  { return f.serve(len(p)), nil }
func (f modelFile) WriteAt(p []byte, _ int64) (int, error) { return f.serve(len(p)), nil }
func (f modelFile) Sync() error                            { f.serve(0); return nil }

func (f modelFile) serve(n int) int {
	if f.hangs {
		<-f.hung
	}
	f.mu.Lock()
	if n == 4*kib {
		f.ahead = append(f.ahead, f.queued)
	}
	f.queued += n
	f.mostQueued = max(f.mostQueued, f.queued)
	wait := max(time.Until(f.free), 0) + f.perMiB*time.Duration(n)/mib
	f.free = time.Now().Add(wait)
	f.mu.Unlock()
	time.Sleep(wait + f.away)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.queued -= n
	return n
}

// user is callers of one volume, which each write and sync, or read, again and again.
type user struct {
	volume         string
	callers, bytes int
	reads          bool
}

var (
	light   = user{"light", 1, 4 * kib, true}
	writers = []user{{"a", 1, mib, false}, {"b", 1, mib, false}, {"c", 1, mib, false}}
	payload = make([]byte, 4*mib)
)

// outcome goes by volume, and leaves out the first second.
type outcome struct {
	bytes   map[string]int
	longest map[string]time.Duration
}

func (o outcome) total() (sum int) {
	for _, n := range o.bytes {
		sum += n
	}
	return sum
}

// run lasts for five seconds of the bubble's clock.
func run(t *testing.T, m *model, share bool, users ...user) outcome {
	o := outcome{map[string]int{}, map[string]time.Duration{}}
	synctest.Test(t, func(*testing.T) {
		var fsys vfs.FS = m
		if share {
			fsys = Share(m)
		}
		var callers sync.WaitGroup
		m.hung = make(chan struct{})
		start := time.Now()
		for _, u := range users {
			for range u.callers {
				callers.Go(func() {
					f, _ := fsys.Open(u.volume+"/file", vfs.Write)
					for began := start; began.Sub(start) < 5*time.Second; began = time.Now() {
						if u.reads {
							_, _ = f.ReadAt(payload[:u.bytes], 0)
						} else {
							_, _ = f.WriteAt(payload[:u.bytes], 0)
							_ = f.Sync()
						}
						if m.mu.Lock(); began.Sub(start) > time.Second {
							o.bytes[u.volume], o.longest[u.volume] = o.bytes[u.volume]+u.bytes, max(o.longest[u.volume], time.Since(began))
						}
						m.mu.Unlock()
						if u == light {
							time.Sleep(700 * time.Microsecond)
						}
					}
				})
			}
		}
		time.Sleep(5 * time.Second)
		close(m.hung)
		callers.Wait()
	})
	return o
}

func near() *model { return &model{perMiB: 4 * time.Millisecond, away: 50 * time.Microsecond} }
func far() *model  { return &model{perMiB: time.Millisecond, away: 3 * time.Millisecond} }

func TestALoneVolumeGoesStraightToTheDisk(t *testing.T) {
	m := near()
	if run(t, m, true, user{"a", 100, mib, false}, user{"a", 1, 4 * kib, true}); m.mostQueued < 100*mib || slices.Max(m.ahead) < 90*mib {
		t.Errorf("the disk had at most %d bytes of 100 MiB", m.mostQueued)
	}
}

func TestALightVolumeFindsLittleAheadOfIt(t *testing.T) {
	users := []user{light, {"a", 2, mib, false}, {"b", 3, 512 * kib, true}, {"c", 8, mib, true}}
	ahead := func(share bool) (median, p99 int) {
		m := near()
		run(t, m, share, users...)
		found := slices.Sorted(slices.Values(m.ahead[len(m.ahead)/5:]))
		return found[len(found)/2], found[len(found)*99/100]
	}
	before, _ := ahead(false)
	if median, p99 := ahead(true); median > sliceBytes || p99 > before/4 {
		t.Errorf("a small read finds %d bytes ahead, and %d at the 99th percentile, against %d with no turns", median, p99, before)
	}
}

func TestHeavyVolumesGetEqualSharesWhateverTheyAsk(t *testing.T) {
	heavy := []user{{"a", 3, mib, false}, {"b", 3, 512 * kib, true}, {"repair", 8, mib, true}}
	for _, users := range [][]user{heavy, append(heavy, light)} {
		got := run(t, near(), true, users...).bytes
		// Each MiB of the writer's comes with a sync, which weighs a slice.
		if shares := []int{got["a"] / mib * (mib + sliceBytes), got["b"], got["repair"]}; slices.Min(shares) < slices.Max(shares)*9/10 {
			t.Errorf("%v got %v", users, got)
		}
	}
}

// An engine goes on without an agent that keeps being more than 25 ms behind the others.
func TestTurnsWasteNoDiskAndMakeNoRecordLate(t *testing.T) {
	for name, disk := range map[string]func() *model{"near": near, "far": far} {
		for _, users := range [][]user{{light, writers[0]}, append(writers, light), writers} {
			before, after := run(t, disk(), false, users...), run(t, disk(), true, users...)
			if after.total() < before.total()*9/10 {
				t.Errorf("on a %s disk, %v moved %v, and %v with no turns", name, users, after.bytes, before.bytes)
			}
			for v, longest := range after.longest {
				if longest > before.longest[v]+25*time.Millisecond {
					t.Errorf("on a %s disk, a record of %s among %v took %s, and %s with no turns", name, v, users, longest, before.longest[v])
				}
			}
		}
	}
}

func TestCallsThatHangStopNobody(t *testing.T) {
	users := append([]user{light}, writers...)
	before, after := run(t, near(), true, users...), run(t, near(), true, append(users, user{"hung", 100, mib, false})...)
	for v, n := range before.bytes {
		if after.bytes[v] < n*8/10 {
			t.Errorf("beside calls that hang the volumes moved %v, and otherwise %v", after.bytes, before.bytes)
		}
	}
}

func TestNoCallWaitsWithoutEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newScheduler()
		s.gauge.depth = 1
		s.begin("light", 0)
		s.end(s.begin("heaviest", 3*mib))
		var others sync.WaitGroup
		served := make(chan struct{})
		for i := range 3 {
			others.Go(func() {
				// Each call is of a volume that has had less, though not so little as to be light.
				for n := 0; ; n++ {
					v := volume(fmt.Sprint(i, n))
					s.mu.Lock()
					s.usages[v] = usage{s.heaviest.sum / 2, s.heaviest.at}
					s.mu.Unlock()
					turn := s.begin(v, smallCost+1)
					time.Sleep(time.Millisecond)
					s.end(turn)
					select {
					case <-served:
						return
					default:
					}
				}
			})
		}
		s.begin("light", 0)
		time.Sleep(10 * time.Millisecond)
		began := time.Now()
		s.end(s.begin("heaviest", mib))
		if waited := time.Since(began); waited != patience {
			t.Errorf("the last in line waited for %s", waited)
		}
		close(served)
		others.Wait()
	})
}

func TestSlicesMoveTheSameBytes(t *testing.T) {
	fsys := Share(vfs.Dir(t.TempDir()))
	s := fsys.(*disk).scheduler
	slice := func() { s.gauge.depth, s.gauge.prompt, s.otherAt = 1, 0, time.Now().Add(time.Hour) }
	if err := fsys.Mkdir("a"); err != nil {
		t.Fatal(err)
	}
	f, err := fsys.Open("a/file", vfs.Write)
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	want := make([]byte, 3*sliceBytes+100)
	_, _ = rand.Read(want)
	slice()
	if n, err := f.WriteAt(want, 0); n != len(want) || err != nil {
		t.Fatalf("wrote %d bytes: %v", n, err)
	}
	var requests []vfs.Request
	for _, r := range [][2]int{{7, 100}, {0, 2*sliceBytes + 5}, {4096, sliceBytes - 9}, {9, 4096}, {sliceBytes, 3 * sliceBytes}, {len(want), 1}} {
		requests = append(requests, vfs.Request{File: f, Offset: int64(r[0]), Into: make([]byte, r[1])})
	}
	slice()
	vfs.ReadAll(requests)
	for i, r := range requests {
		rest := want[r.Offset:]
		if n := min(len(rest), len(r.Into)); !bytes.Equal(r.Into[:n], rest[:n]) || errors.Is(r.Err, io.EOF) != (n < len(r.Into)) || r.File != f {
			t.Errorf("request %d has other bytes, or the error %v", i, r.Err)
		}
	}
}
