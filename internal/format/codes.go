package format

import (
	"sync"

	"github.com/codedvolume/codedvolume/pkg/msrcode"
)

// codes lets volumes of one shape share their plans. The allowed shapes bound its size.
var codes = struct {
	sync.Mutex
	byParams map[msrcode.Params]*msrcode.Code
}{byParams: map[msrcode.Params]*msrcode.Code{}}

func codeFor(p msrcode.Params) (*msrcode.Code, error) {
	codes.Lock()
	defer codes.Unlock()
	if code, ok := codes.byParams[p]; ok {
		return code, nil
	}
	code, err := msrcode.New(p)
	if err == nil {
		codes.byParams[p] = code
	}
	return code, err
}
