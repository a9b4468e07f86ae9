package main

import (
	"fmt"
	"slices"
	"syscall"

	"github.com/codedvolume/codedvolume/test/process/rig"
)

const (
	heavyVolumes      = 3
	sharedVolumeBytes = 256 * rig.MiB
)

// tenants are volumes on the same agents.
type tenants struct {
	light target
	heavy []target
}

// contest is what tenants did at the same time.
type contest struct {
	light result
	// heavy is the sum of the heavy volumes' rates, and evenness the least of them over the greatest.
	heavy, evenness float64
}

func (b *bench) filledTenants(of build) tenants {
	c := rig.NewCluster(b, of.binary, fourTwo)
	c.StartAgents()
	var targets []target
	for i := range 1 + heavyVolumes {
		name := fmt.Sprint("tenant", i)
		c.CreateNamed(name, sharedVolumeBytes)
		e := c.AttachNamed(name)
		b.Cleanup(func() {
			e.Signal(syscall.SIGKILL)
			e.Wait()
		})
		t := of.target(c, e)
		t.name += ", " + name
		b.fioAtOnce(t, sequentialWrite, whole(sharedVolumeBytes), false)
		targets = append(targets, t)
	}
	return tenants{targets[0], targets[1:]}
}

// contend runs a workload on the light volume, and one on each heavy volume. Either may be nil.
func (b *bench) contend(on tenants, light, heavy *workload) (c contest) {
	on.light.cool(b)
	b.settle()
	// The first second fills the engines' queues, and is not counted.
	extent := append(whole(sharedVolumeBytes), "--time_based", "--norandommap", "--ramp_time=1", "--runtime="+pick(b, "5", "3"))
	var waits []func() result
	if heavy != nil {
		for _, t := range on.heavy {
			waits = append(waits, b.startFio(t, *heavy, extent, false))
		}
	}
	if light != nil {
		c.light = b.fioAtOnce(on.light, *light, extent, false)
	}
	var rates []float64
	for _, wait := range waits {
		rates = append(rates, wait().rate)
		c.heavy += rates[len(rates)-1]
	}
	if heavy != nil {
		c.evenness = slices.Min(rates) / slices.Max(rates)
	}
	return c
}

// contests are the repeats of one.
type contests []contest

func (cs contests) of(field func(contest) float64) (s samples) {
	for _, c := range cs {
		s = append(s, field(c))
	}
	return s
}

func (cs contests) p99() samples   { return cs.of(func(c contest) float64 { return c.light.p99Millis }) }
func (cs contests) light() samples { return cs.of(func(c contest) float64 { return c.light.rate }) }
func (cs contests) heavy() samples { return cs.of(func(c contest) float64 { return c.heavy }) }

// benchSharing measures a light volume beside three heavy ones on the same agents.
func benchSharing(b *bench) section {
	var all []tenants
	for _, of := range b.builds() {
		all = append(all, b.filledTenants(of))
	}
	measure := func(on []tenants, light, heavy *workload) [][]contest {
		return alternate(b.repeats, on, func(t tenants, _ int) contest { return b.contend(t, light, heavy) })
	}
	var lightTable, heavyTable table
	addLight := func(light workload, beside string, runs [][]contest) {
		ours := contests(runs[0])
		row := []cell{{"light volume", light.name}, {"beside three of", beside}, {"IOPS", figure(ours.light().median())}, {"p99, ms", ours.p99().String()}}
		if len(runs) > 1 {
			released := contests(runs[1])
			row = append(row, cell{b.released.title + ": IOPS", figure(released.light().median())},
				cell{"its p99, ms", released.p99().String()}, cell{"ratio of p99", ours.p99().ratioTo(released.p99())})
		}
		lightTable.addCells(row)
	}
	lights := []workload{singleRead, flushedWrite}
	for _, light := range lights {
		addLight(light, "nothing", measure(all, &light, nil))
	}
	for _, heavy := range []workload{sequentialWrite, randomWrite, randomRead} {
		alone := contests(measure(all[:1], nil, &heavy)[0]).heavy()
		for _, light := range lights {
			runs := measure(all, &light, &heavy)
			addLight(light, heavy.name, runs)
			ours := contests(runs[0])
			row := []cell{
				{"three heavy volumes", heavy.title()}, {"beside", light.name}, {"together", ours.heavy().String()},
				{"least of the greatest", figure(ours.of(func(c contest) float64 { return c.evenness }).median())},
				{"of that with no light volume", ours.heavy().ratioTo(alone)},
			}
			if len(runs) > 1 {
				row = append(row, cell{"ratio to " + b.released.title, ours.heavy().ratioTo(contests(runs[1]).heavy())})
			}
			heavyTable.addCells(row)
		}
	}
	return section{markdown: lightTable.String() + "\n" + heavyTable.String()}
}
