package main

import (
	"fmt"
	"os"
	"regexp"
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"github.com/codedvolume/codedvolume/internal/agent/vfs"
	"github.com/codedvolume/codedvolume/test/process/rig"
)

// machineCPU returns the processor time used since boot: by programs, and in all.
func machineCPU() (user, busy time.Duration) {
	text, _ := os.ReadFile("/proc/stat")
	var normal, nice, system, idle, iowait, irq, softirq int64
	if _, err := fmt.Sscanf(string(text), "cpu %d %d %d %d %d %d %d", &normal, &nice, &system, &idle, &iowait, &irq, &softirq); err != nil {
		panic("/proc/stat: " + err.Error())
	}
	const tick = 10 * time.Millisecond
	return time.Duration(normal+nice) * tick, time.Duration(normal+nice+system+irq+softirq) * tick
}

// watchOtherLoad returns a function that gives the share of the machine that programs other
// than this one and its finished children have used since. It counts user time only, since
// the kernel's threads work for everyone.
func watchOtherLoad() func() float64 {
	// The child of an engine that is killed would otherwise count as another program.
	_ = unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
	others := func() time.Duration {
		user, _ := machineCPU()
		for _, who := range []int{unix.RUSAGE_SELF, unix.RUSAGE_CHILDREN} {
			var usage unix.Rusage
			_ = unix.Getrusage(who, &usage)
			user -= time.Duration(usage.Utime.Nano())
		}
		return user
	}
	before, started := others(), time.Now()
	return func() float64 {
		return (others() - before).Seconds() / time.Since(started).Seconds() / float64(runtime.NumCPU())
	}
}

// checkRoom refuses a disk that a part could fill, since writes would then wait and be timed as slow.
func checkRoom(dir string, bytes int64) error {
	_, free, err := vfs.Dir(dir).Space()
	if err != nil {
		return fmt.Errorf("measuring the free space: %w", err)
	}
	if free < bytes {
		return fmt.Errorf("%s has %d GiB free, and %d are needed: set TMPDIR to a larger disk", dir, free/rig.GiB, bytes/rig.GiB)
	}
	return nil
}

// settle gives one run's background work some time to end before the next run starts.
// An interrupted benchmark ends here.
func (b *bench) settle() {
	rig.Must(b, b.ctx.Err())
	const step = 500 * time.Millisecond
	for range pick(b, 30, 0) {
		_, before := machineCPU()
		time.Sleep(step)
		if _, after := machineCPU(); after-before < step/4 {
			return
		}
	}
}

func describeMachine() string {
	cpu := runtime.GOARCH
	text, _ := os.ReadFile("/proc/cpuinfo")
	if match := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(text); match != nil {
		cpu = string(match[1])
	}
	var (
		info unix.Sysinfo_t
		name unix.Utsname
	)
	_, _ = unix.Sysinfo(&info), unix.Uname(&name)
	release := regexp.MustCompile(`^\d+\.\d+`).Find(name.Release[:])
	return fmt.Sprintf("%d cores (%s), %d GiB of memory, Linux %s", runtime.NumCPU(), cpu, info.Totalram*uint64(info.Unit)>>30, release)
}
