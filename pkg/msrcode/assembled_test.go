package msrcode

import (
	"slices"
	"strings"
	"testing"

	"github.com/codedvolume/codedvolume/internal/coding/kernel"
)

// Machine code that gives wrong bytes is passed over for the interpreter, so right bytes alone would hide a fault.
func TestEveryShapeIsAssembledWhereItCanBe(t *testing.T) {
	assembles := func(k *kernel.Kernel) bool { return strings.HasSuffix(k.String(), "assembled") }
	k := kernel.Supported()[max(0, slices.IndexFunc(kernel.Supported(), assembles))]
	for _, p := range allShapes() {
		t.Run(name(p), func(t *testing.T) {
			t.Parallel()
			s := newStripe(t, p, k, 64+p.K)
			programs := []*kernel.Program{s.encoder()}
			for lost, plan := range s.repairs {
				s.checkRepair(t, lost)
				programs = append(programs, plan.project(), plan.repair())
			}
			for i := range 4 * p.R {
				lost := s.randomLoss(1 + i%p.R)
				s.checkDecode(t, lost)
				s.checkReadOfEach(t, lost)
				pattern, err := s.pattern(lost)
				must(t, err)
				if s.SubChunks() <= maxAssembledDecoding {
					programs = append(programs, pattern.program())
				}
			}
			for i, program := range programs {
				if program.Assembled() != assembles(k) {
					t.Errorf("with the %v kernel, program %d is assembled: %v", k, i, program.Assembled())
				}
			}
		})
	}
}
