package blockdev

import (
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/codedvolume/codedvolume/internal/engine/ledger"
)

// geometry has room for all the writes that the kernel can have under way, each across two granules, beside those in
// a volume's queue. Only what is used takes memory, and the resident part is enough unless large writes back up.
var geometry = ledger.Geometry{Slots: 16384, GranuleBytes: maxRequestBytes, Granules: 2*maxBackground + 128, ResidentGranules: 60}

// newRegion returns the descriptor of an empty ledger. A page is charged to the cgroup that first asks for it, so with
// reserve set the resident ones are asked for here.
func newRegion(reserve bool) (int, error) {
	fd, err := unix.MemfdCreate("codedvolume-ledger", unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	if err != nil {
		return 0, fmt.Errorf("make the ledger's memory: %w", err)
	}
	err = unix.Ftruncate(fd, int64(geometry.Bytes()))
	if err == nil {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_SHRINK|unix.F_SEAL_GROW)
	}
	// Any signal interrupts an older kernel, which then undoes the whole call. So each asks for little.
	for at := 0; reserve && err == nil && at < geometry.ResidentBytes(); {
		length := min(maxRequestBytes, geometry.ResidentBytes()-at)
		if err = unix.Fallocate(fd, 0, int64(at), int64(length)); err == nil {
			at += length
		} else if err == unix.EINTR {
			err = nil
		}
	}
	if err == nil {
		_, err = unix.Pwrite(fd, geometry.Header(), 0)
	}
	if err != nil {
		_ = unix.Close(fd)
		return 0, fmt.Errorf("set aside %d MiB of memory for the ledger: %w", geometry.ResidentBytes()>>20, err)
	}
	return fd, nil
}

// mapRegion closes the descriptor.
func mapRegion(fd int) (region []byte, err error) {
	defer func() { _ = unix.Close(fd) }()
	var stat unix.Stat_t
	if err = unix.Fstat(fd, &stat); err == nil {
		region, err = unix.Mmap(fd, 0, int(stat.Size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	}
	if err != nil {
		return nil, fmt.Errorf("map the ledger: %w", err)
	}
	return region, nil
}
