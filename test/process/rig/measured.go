package rig

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"
)

// Measured is one running process, without its children, as /proc shows it.
type Measured struct {
	t   T
	pid int
}

func (p Measured) proc(file string) string {
	p.t.Helper()
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", p.pid, file))
	Must(p.t, err)
	return string(text)
}

// numbersAfter returns the numbers that follow label in a file under /proc.
func (p Measured) numbersAfter(file, label string) []int64 {
	p.t.Helper()
	_, rest, _ := strings.Cut(p.proc(file), label)
	var numbers []int64
	for _, field := range strings.Fields(rest) {
		number, err := strconv.ParseInt(field, 10, 64)
		if err != nil {
			break
		}
		numbers = append(numbers, number)
	}
	if len(numbers) == 0 {
		p.t.Fatalf("/proc/PID/%s has no %q", file, label)
	}
	return numbers
}

// DiskReadBytes is what the kernel has fetched from storage for the process.
func (p Measured) DiskReadBytes() int64 { return p.numbersAfter("io", "\nread_bytes:")[0] }

// DiskWriteBytes is what the process has caused to be written to storage.
func (p Measured) DiskWriteBytes() int64 { return p.numbersAfter("io", "\nwrite_bytes:")[0] }

// MemoryBytes is the resident set.
func (p Measured) MemoryBytes() int64 { return p.numbersAfter("status", "VmRSS:")[0] * KiB }

// PeakMemoryBytes is the largest resident set so far.
func (p Measured) PeakMemoryBytes() int64 { return p.numbersAfter("status", "VmHWM:")[0] * KiB }

// CPU is the processor time used so far, in steps of 10 ms.
func (p Measured) CPU() time.Duration {
	p.t.Helper()
	stat := p.proc("stat")
	var ticks int64
	for _, field := range strings.Fields(stat[strings.LastIndexByte(stat, ')'):])[12:14] {
		n, err := strconv.ParseInt(field, 10, 64)
		Must(p.t, err)
		ticks += n
	}
	return time.Duration(ticks) * 10 * time.Millisecond
}
