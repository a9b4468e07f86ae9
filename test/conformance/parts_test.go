//go:build e2e

package conformance

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/onsi/ginkgo/v2/types"
	"golang.org/x/sys/unix"
)

// part is one run of the suite. Class goes into driver.yaml.
type part struct {
	name  string
	Class string
	// specs matches the names of its specs, and except, if it is set, those that another part has.
	specs, except string
	// atLeast is how many specs it had when it was last counted.
	atLeast int
}

const (
	mounts    = `\] (subPath|ephemeral|fsgroupchangepolicy|read-write-once-pod) `
	several   = `\] multiVolume `
	ownClass  = "codedvolume"
	defaultFS = `\(default fs\).*`
)

var parts = []part{
	{name: "mounts", Class: ownClass, specs: mounts, atLeast: 36},
	{name: "several", Class: ownClass, specs: several, atLeast: 29},
	{name: "others", Class: ownClass, specs: `.`, except: mounts + "|" + several, atLeast: 42},
	// The suite gives an ephemeral volume only its class's default filesystem.
	{name: "xfs", Class: xfsClass, specs: defaultFS + `expansion of pvcs created for ephemeral`, atLeast: 2},
}

// omission names specs that do not run, and says why. Any other that does not pass is a failure.
type omission struct{ specs, reason string }

var omissions = []omission{
	// The product does not offer these.
	{`single volume from pods on different node`, "there is no ReadWriteMany"},
	{`\(ROX mode\)`, "there is no ReadOnlyMany"},

	// This cluster cannot run these.
	{`\] disruptive |while kubelet is down`, "it stops the kubelet by SSH, which kind's nodes do not serve"},
	{`remount stale subpath`, "it needs crictl, which the node image that is built here lacks"},
	{`any volume data source`, "it needs the images of a sample populator and its validator, which are not built here"},
	{`at scale within performance constraints`, "it is a timed test; `make bench` measures scale"},

	// The kind tests cover this.
	{`\] volume-modify `, "driver.yaml names no VolumeAttributesClass; test/e2e changes a code through one"},

	// The suite defines these, and then skips them for every driver.
	{`\(block volmode\).*(mount options|restoring snapshot to larger size|multiple PV pointing|read-only inline ephemeral)`, "the suite does not apply it to a raw device"},
	{`\(filesystem volmode\).*(different volume mode|restored snapshot)`, "the suite does not apply it to this pattern"},
	{`\(immediate-binding\).*multiple inline ephemeral`, "the suite does not apply it to immediate binding"},
	{`Testpattern: (Dynamic|Pre-provisioned) Snapshot.*\(ephemeral\)|Ephemeral Snapshot.*\(persistent\)`, "the suite applies it to the other kind of volume"},
}

// hostOmissions are those that this machine forces on a class.
func hostOmissions(class string) []omission {
	if allowed, _ := unix.PrctlRetInt(unix.PR_CAPBSET_READ, unix.CAP_SYS_RESOURCE, 0, 0, 0); allowed == 1 || class == xfsClass {
		return nil
	}
	return []omission{{defaultFS + `(while pod is using it|expansion of pvcs created for ephemeral)`,
		"this machine lacks CAP_SYS_RESOURCE, so it cannot grow a mounted ext4; the spec runs on XFS, and `make soak-kernel` grows a mounted ext4"}}
}

// choose returns the names of the part's specs, and logs what it leaves out.
func (p part) choose(t *testing.T, all types.SpecReports) []string {
	var names []string
	for _, spec := range all {
		// The suite's imports bring other specs with them.
		if strings.HasPrefix(spec.FullText(), "External Storage ") {
			names = append(names, spec.FullText())
		}
	}
	slices.Sort(names)
	if names = matching(names, p.specs); p.except != "" {
		names = slices.DeleteFunc(names, regexp.MustCompile(p.except).MatchString)
	}
	for _, o := range slices.Concat(omissions, hostOmissions(p.Class)) {
		for _, name := range matching(names, o.specs) {
			t.Logf("left out: %s: %s", name, o.reason)
		}
		names = slices.DeleteFunc(names, regexp.MustCompile(o.specs).MatchString)
	}
	return names
}

func matching(names []string, pattern string) []string {
	matches := regexp.MustCompile(pattern).MatchString
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !matches(name) })
}

// focusOn returns Ginkgo's flags that pick exactly these specs.
func focusOn(names []string) (flags []string) {
	for _, name := range names {
		flags = append(flags, "--focus", regexp.QuoteMeta(name)+"$")
	}
	return flags
}
