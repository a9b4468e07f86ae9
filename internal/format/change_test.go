package format

import (
	"reflect"
	"testing"
)

func laterLog(v Volume, revision uint32) Volume {
	v.ID, v.Origin, v.Revision = NewLogID(Identity(v)), Identity(v), revision
	return v
}

func TestALaterLogAndItsChangeRoundTrip(t *testing.T) {
	s := sampleState
	s.Volume = laterLog(s.Volume, 1)
	s.Root.Change = Change{ChangeSwitched, laterLog(s.Volume, 3)}
	s.Root.Fill = Fill{Base: SnapshotID{1}, Target: SnapshotID{2}, NextBlock: 3, CopiedBytes: 4, LeftBytes: 5}
	s.Root.TookOver, s.Root.Setback = true, Setback{NextFailed, 6}
	got, err := DecodeState(EncodeState(&s))
	if err != nil || !reflect.DeepEqual(got, s) {
		t.Errorf("decoded %+v, %v, want %+v", got, err, s)
	}
	if id := Identity(got.Root.Change.To); id != sampleState.Volume.ID {
		t.Errorf("the third log is of volume %s", id)
	}
}

func TestALaterLogMustBeKinToItsOrigin(t *testing.T) {
	for name, spoil := range map[string]func(*Volume){
		"no revision":    func(v *Volume) { v.Revision = 0 },
		"no origin":      func(v *Volume) { v.Origin = VolumeID{} },
		"its own origin": func(v *Volume) { v.Origin = v.ID },
		"a stranger":     func(v *Volume) { v.Origin = NewVolumeID() },
	} {
		v := laterLog(sampleVolume, 1)
		if spoil(&v); v.Validate() == nil {
			t.Errorf("a log with %s is valid", name)
		}
	}
}
