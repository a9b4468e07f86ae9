package schedule

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"time"
)

// maxNameBytes lets a name be a label's value too.
const maxNameBytes = 63

// Name names the backup or the snapshot that a schedule makes of a claim at a time. A run that is repeated
// so finds what it has made. The hash tells apart names that are cut short, or that join to the same text.
func Name(schedule, claim string, run time.Time) string {
	sum := sha256.Sum256([]byte(schedule + "/" + claim))
	suffix := fmt.Sprintf("-%s-%x", run.UTC().Format("20060102-1504"), sum[:4])
	prefix := claim + "-" + schedule
	return strings.TrimRight(prefix[:min(len(prefix), maxNameBytes-len(suffix))], ".-") + suffix
}
