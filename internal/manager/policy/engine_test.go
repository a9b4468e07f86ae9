package policy

import (
	"testing"
	"time"
)

func TestGrantEpochs(t *testing.T) {
	for _, tt := range []struct{ observed, granted, least, most uint64 }{
		{0, 0, 1, 100},
		{1, 100, 101, 200},
		// A record that was restored from a backup knows less than the agents do.
		{301, 100, 302, 401},
	} {
		if least, most := GrantEpochs(&Volume{ObservedEpoch: tt.observed, GrantedEpoch: tt.granted}); least != tt.least || most != tt.most {
			t.Errorf("%+v: got %d to %d", tt, least, most)
		}
	}
}

func TestNextEngineStep(t *testing.T) {
	wanted := func(e Engine) EngineDemand {
		e.Node, e.Created = "a", noon.Add(-4*time.Second)
		return EngineDemand{Node: "a", Requested: true, Current: &e}
	}
	for name, tt := range map[string]struct {
		demand EngineDemand
		step   EngineStep
		wait   time.Duration
	}{
		"none is wanted":           {EngineDemand{}, EngineStays, 0},
		"one is wanted":            {EngineDemand{Node: "a"}, EngineStarts, 0},
		"the last still flushes":   {EngineDemand{Node: "a", Lingering: true}, EngineStays, 0},
		"it is wanted elsewhere":   {EngineDemand{Node: "b", Requested: true, Current: &Engine{Node: "a"}}, EngineStops, 0},
		"its consumer has gone":    {EngineDemand{Node: "a", Current: &Engine{Node: "a"}}, EngineStops, 0},
		"it works for nobody":      {EngineDemand{Node: "a", Current: &Engine{Node: "a", Background: true}}, EngineStays, 0},
		"a consumer takes it over": {wanted(Engine{Background: true, State: EngineServing}), EngineStays, 0},
		"or does not wait for it":  {EngineDemand{Node: "b", Requested: true, Lingering: true, Current: &Engine{Node: "a", Background: true}}, EngineStarts, 0},
		"or may have none":         {EngineDemand{Requested: true, Current: &Engine{Node: "a", Background: true}}, EngineStops, 0},
		"it has yet to be seen":    {wanted(Engine{State: EngineAwaited}), EngineStays, 0},
		"it failed to start":       {wanted(Engine{State: EngineExited}), EngineStays, 6 * time.Second},
		"it died while it served":  {wanted(Engine{State: EngineExited, Served: true}), EngineIsLost, 0},
		"it was deleted":           {wanted(Engine{State: EngineRemoved}), EngineIsLost, 0},
		"it failed a while ago":    {EngineDemand{Node: "a", Requested: true, Current: &Engine{Node: "a", State: EngineExited}}, EngineIsLost, 0},
	} {
		if step, wait := NextEngineStep(tt.demand, noon); step != tt.step || wait != tt.wait {
			t.Errorf("%s: step %d and wait %v, want %d and %v", name, step, wait, tt.step, tt.wait)
		}
	}
}

func TestBackgroundNode(t *testing.T) {
	for _, tt := range []struct {
		name, nodes, current, want string
		change                     func(*scene)
	}{
		{name: "the first that answers", nodes: "Abcd", want: "b"},
		{name: "an engine stays", nodes: "ABCd", current: "d", want: "d"},
		{name: "none starts below k", nodes: "ABCd"},
		{name: "it leaves a cordoned node", nodes: "abcd", current: "a", want: "b", change: func(s *scene) { s.edit("a", cordon) }},
		{name: "nodes take turns", nodes: "abcd", want: "c", change: func(s *scene) { s.volumes[0].GrantedEpoch = 200 }},
	} {
		s := newScene(t, tt.nodes, 0, "abcd")
		c := s.cluster(tt.change)
		if got := c.BackgroundNode(c.Review(s.volumes[0], noon), tt.current); got != tt.want {
			t.Errorf("%s: got %q, want %q", tt.name, got, tt.want)
		}
	}
}
