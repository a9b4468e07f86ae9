package sim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/codedvolume/codedvolume/internal/engine/logread"
	"github.com/codedvolume/codedvolume/internal/format"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
	"github.com/codedvolume/codedvolume/pkg/agent"
)

// promptly bounds a read that has all the answers it needs. It is far less than any timeout of the product.
const promptly = 5 * time.Second

// ruin damages a healthy volume beyond what its code allows for, and holds the product to the model: a block
// fails if and only if it cannot be decoded, and stops nothing else.
type ruin struct {
	*world
	*layout
	// contents and lost go by block.
	contents []content
	lost     []bool
	wiped    format.ShardSet
}

func (w *world) ruin() {
	defer endOfScript()
	w.need(true, "")
	r := &ruin{world: w}
	r.prepare()
	r.damage()
	if w.engine() == nil && w.oneIn(3) {
		r.checkSalvage()
	}
	if w.engine() != nil || w.oneIn(2) {
		r.checkReads(0)
		r.checkOutOfReach()
	}
	w.manager.paused = false
	w.awaitWhole()
	w.scrub()
	w.awaitWhole()
	r.checkShards()
	r.checkReads(0)
	r.checkStatus()
	r.overwrite()
}

// prepare writes every block, and leaves the volume at rest: attached, detached, or with its engine killed.
func (r *ruin) prepare() {
	// The stand-in for a holder knows no I/O error.
	r.detached, r.withHolders = true, false
	r.killEngines()
	r.sleep(2*keepalive + 1)
	e := r.attach()
	blocks := len(e.writing)
	for block := 0; block < blocks; {
		count := min(blocks-block, 1+r.random.IntN(24))
		e.store(block, count)
		block += count
	}
	for range r.random.IntN(4) {
		e.need(e.write(r.random.IntN(blocks-2), 2, r.oneIn(2), aWhile) && e.flush(aWhile), "%s cannot overwrite", e.name)
	}
	for _, b := range r.history.blocks {
		r.contents = append(r.contents, b.latest(e.epoch).content)
	}
	r.sleep(20 * time.Second)
	pick(r.world, func() {}, e.kill, func() { e.close(aWhile) })()
	r.sleep(2*keepalive + 1)
	r.eventually("the volume is whole, and has no former copies", func() bool {
		return r.notWhole() == 0 && !slices.ContainsFunc(r.manager.record.Shards, func(s policy.Shard) bool { return len(s.FormerPlaces) > 0 })
	})
	r.manager.paused = true
	r.sleep(2 * surveyTimeout)
	r.layout = r.readLayout()
}

// damage wipes up to r disks, and spoils some columns of records on about as many others as it takes to lose them.
func (r *ruin) damage() {
	order := r.random.Perm(r.volume.Shards())
	wiped := order[:r.random.IntN(r.world.code().R+1)]
	rest := order[len(wiped):]
	for range 1 + r.random.IntN(3) {
		s := r.places[pick(r.world, slices.DeleteFunc(slices.Clone(r.contents), func(c content) bool { return c == 0 })...)].stripe
		width := int(s.ShardBytes) / r.layout.code.SubChunks()
		column := r.random.IntN(width)
		for _, i := range r.random.Perm(len(rest))[:min(len(rest), r.world.code().R-len(wiped)+pick(r.world, 0, 1, 1, 2))] {
			if r.oneIn(4) {
				column = r.random.IntN(width)
			}
			r.spoil(s, rest[i], r.random.IntN(r.layout.code.SubChunks())*width+column)
		}
	}
	if r.pages != nil {
		r.ruinMap(rest)
	}
	for _, shard := range wiped {
		r.wiped = r.wiped.With(shard)
		r.stopAgent(r.shard(shard), time.Millisecond)
		r.wipe(r.shard(shard))
	}
	r.survey(r.world)
	for _, c := range r.contents {
		r.lost = append(r.lost, !r.readable(c, 0))
	}
	r.logf("the model has lost blocks %v", r.lostBlocks())
	if len(r.lostBlocks()) > 0 {
		r.result.ruined = true
	}
	r.bringBack(wiped...)
}

// spoil makes the block at an offset of a record's shard bad: a byte of it, a byte of its checksum, or a sector.
func (r *ruin) spoil(s *stripe, shard, offset int) {
	name, file := r.segmentFile(shard, s.segment)
	at := int(s.DataOffset()) + offset
	switch sector := at / sectorBytes * sectorBytes; {
	case r.oneIn(4) && sector >= int(s.DataOffset()) && sector+sectorBytes <= int(s.End()):
		r.logf("spoiling the sector at %d of %s on shard %d", sector, name, shard)
		r.shard(shard).disk.spoilSector(name, file, at)
		return
	case r.oneIn(6):
		at = int(s.ChecksumOffset(uint32(offset / format.BlockBytes)))
	}
	r.logf("flipping a bit at %d of %s on shard %d", at, name, shard)
	r.shard(shard).disk.flipBit(name, file, at, r.random.IntN(8))
}

func (r *ruin) lostBlocks() (blocks []int) {
	for block, lost := range r.lost {
		if lost {
			blocks = append(blocks, block)
		}
	}
	return blocks
}

func (r *ruin) attached() *engine {
	if e := r.engine(); e != nil {
		return e
	}
	return r.attach()
}

// checkReads reads each block by itself, while some shards are out of reach. One that needs them must wait.
func (r *ruin) checkReads(away format.ShardSet) {
	e, data := r.attached(), make([]byte, format.BlockBytes)
	for block, want := range r.contents {
		readable, timeout := r.readable(want, away), aWhile
		if !readable {
			timeout = promptly
		}
		if !readable && away != 0 && !r.oneIn(4) {
			continue
		}
		err := e.call(timeout, func(ctx context.Context) error { return e.volume.ReadAt(ctx, data, offsetOf(block)) })
		got, contentErr := contentOf(data)
		switch {
		case err == nil:
			r.need(contentErr == nil && got == want, "block %d reads as %d (%v), and holds %d", block, got, contentErr, want)
			r.need(!r.lost[block], "block %d reads, and the model has lost it", block)
		case readable:
			r.need(false, "block %d can be decoded without shards %v, and reading it gives: %v", block, away.List(), err)
		case !r.lost[block]:
			r.need(errors.Is(err, context.DeadlineExceeded), "block %d needs shards %v, and reading it does not wait: %v", block, away.List(), err)
		case away == 0:
			r.need(errors.Is(err, logread.ErrLost), "block %d is lost, and reading it gives: %v", block, err)
		}
	}
}

func (r *ruin) checkOutOfReach() {
	away := r.random.IntN(r.volume.Shards())
	if r.wiped.Has(away) || r.wiped.Len() >= r.world.code().R {
		return
	}
	r.takeAway(away)
	r.checkReads(format.ShardSet(0).With(away))
	r.bringBack(away)
}

// checkShards demands that every block of every shard which can be decoded is on its disk again.
func (r *ruin) checkShards() {
	var unbuilt string
	if !r.await("all that can be decoded is rebuilt", func() bool { unbuilt = r.firstUnbuilt(); return unbuilt == "" }) {
		r.logf("%s can be decoded, and was not rebuilt", unbuilt)
		r.need(true, "")
	}
}

func (r *ruin) firstUnbuilt() string {
	for shard := range r.volume.Shards() {
		root := r.durableState(shard).Root
		for _, s := range r.stripes {
			if _, sealed := root.Find(s.segment); !sealed && root.Open != s.segment {
				continue
			}
			_, file := r.segmentFile(shard, s.segment)
			for block := range format.Blocks(s.ShardBytes) {
				from := shard*int(s.ShardBytes) + int(block)*format.BlockBytes
				if !s.holds(shard, file, block) && r.decodable(s, from, from+int(s.RangeBytes(block, 1)), 0) && !r.stuck(file) {
					return fmt.Sprintf("block %d of shard %d of the record at %d of segment %s", block, shard, s.Offset, s.segment)
				}
			}
		}
	}
	return ""
}

// stuck reports whether a file cannot be left for a new one, since it has a bad sector that is beyond decoding.
func (r *ruin) stuck(file *inode) bool { return file != nil && len(file.badSectors) > 0 }

func blocksOf(ranges []agent.Range) (blocks []int) {
	for _, r := range ranges {
		for offset := r.OffsetBytes; offset < r.OffsetBytes+r.LengthBytes; offset += format.BlockBytes {
			blocks = append(blocks, int(offset/format.BlockBytes)-firstBlock)
		}
	}
	return blocks
}

func (r *ruin) checkStatus() {
	var named []int
	if !r.await("the status names the lost blocks", func() bool {
		loss := agent.Lost(r.statuses())
		named = blocksOf(loss.Ranges)
		return !loss.Outdated && slices.Equal(named, r.lostBlocks())
	}) {
		r.logf("the status names %v, and the model %v", named, r.lostBlocks())
		r.need(true, "")
	}
}

// overwrite heals the lost blocks one by one, and demands that nothing of the damage stays.
func (r *ruin) overwrite() {
	e := r.attached()
	for _, block := range r.lostBlocks() {
		e.need(e.write(block, 1, r.oneIn(4), aWhile) && e.flush(aWhile), "%s cannot overwrite lost block %d", e.name, block)
		r.contents[block], r.lost[block] = 0, false
		if r.oneIn(8) {
			e.kill()
			e = r.attach()
			r.checkStatus()
		}
	}
	e.need(e.readAll(), "%s cannot read the volume after its lost blocks were overwritten", e.name)
	r.checkStatus()
	r.awaitNoHoles()
}

// checkSalvage exports the disks as they are. A bad sector becomes a sector of wrong bytes.
func (r *ruin) checkSalvage() {
	image, loss, err := r.exportFrom((r.allShards() &^ r.wiped).List())
	r.need(err == nil, "export: %v", err)
	var named []agent.Range
	for _, run := range loss.Runs {
		named = append(named, agent.Range{OffsetBytes: run.OffsetBytes(), LengthBytes: run.LengthBytes()})
	}
	r.need(slices.Equal(blocksOf(named), r.lostBlocks()), "export lists blocks %v as lost, and the model %v", blocksOf(named), r.lostBlocks())
	for block, want := range r.contents {
		got, err := contentOf(image[block*format.BlockBytes:][:format.BlockBytes])
		r.need(r.lost[block] || err == nil && got == want, "block %d is exported as %d (%v), and holds %d", block, got, err, want)
	}
}
