package fit

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"

	"github.com/codedvolume/codedvolume/internal/format"
)

// TooFewNodes is the reason of a volume that cannot be placed.
const TooFewNodes = "TooFewNodes"

// IfNotBack leads up to the advice where the nodes are enough, but some are away: a weaker code costs a copy to leave.
const IfNotBack = "only if they will not be back: "

// Advice is a shape that fits, in place of one that does not.
type Advice struct {
	Asked, Fitting Shape
	// StopsWrites is set if the loss of one failure domain would stop its writes.
	StopsWrites bool
}

// Class is a StorageClass.
type Class struct {
	Name                    string
	Annotations, Parameters map[string]string
}

const (
	// chartClass is the class whose parameters are the chart's storageClass.parameters.
	chartClass = "codedvolume"
	// Helm puts these on what it installs.
	releaseAnnotation   = "meta.helm.sh/release-name"
	namespaceAnnotation = "meta.helm.sh/release-namespace"
	// chartAnnotation says where a published chart is. Any other is taken to come from a checkout.
	chartAnnotation = "codedvolume.io/chart"
	checkoutChart   = "charts/codedvolume"
)

type setting struct{ name, value string }

// settings lists what must change in a spec or in a class that has these parameters. It removes none,
// since `helm upgrade --reuse-values` cannot.
func (a Advice) settings(parameters map[string]string) []setting {
	k, r := a.Fitting.K, a.Fitting.R
	settings := []setting{{"k", strconv.Itoa(k)}, {"r", strconv.Itoa(r)}}
	switch construction := strings.ToLower(strings.TrimSpace(parameters["construction"])); {
	case construction == "" || construction == "reedsolomon":
	case r == 1:
		settings = append(settings, setting{"construction", "ReedSolomon"})
	case r == 2 && construction == "long":
		settings = append(settings, setting{"construction", "AccessOptimal"})
	}
	if parameters["minWriteShards"] != "" {
		least := format.DefaultMinWriteShards(k, r)
		if a.Fitting.FailureDomain != "" {
			least = max(k, r+1)
		}
		settings = append(settings, setting{"minWriteShards", strconv.Itoa(least)})
	}
	if a.Fitting.FailureDomain != a.Asked.FailureDomain {
		settings = append(settings, setting{"failureDomain", ""})
	}
	if len(a.Fitting.NodeSelector) != len(a.Asked.NodeSelector) {
		settings = append(settings, setting{"nodeSelector", ""})
	}
	return settings
}

// Describe names the values that fit, and what they give up.
func (a Advice) Describe(parameters map[string]string) string {
	var values []string
	for _, s := range a.settings(parameters) {
		if s.value == "" {
			values = append(values, "no "+s.name)
		} else {
			values = append(values, s.name+"="+s.value)
		}
	}
	text := strings.Join(values, ", ") + " fits now, and survives the loss of "
	if a.Fitting.R == 1 {
		text += "1 node"
	} else {
		text += strconv.Itoa(a.Fitting.R) + " nodes"
	}
	switch {
	case a.StopsWrites && a.Fitting.FailureDomain != "":
		text += ", though writes wait while one failure domain is down"
	case a.StopsWrites:
		text += ", though writes wait while one is down"
	}
	return text
}

// ForClass is Describe, and then a command that changes the class. Claims that wait need nothing more.
func (a Advice) ForClass(class Class) string {
	text, settings := a.Describe(class.Parameters), a.settings(class.Parameters)
	if class.Name == chartClass {
		var values []string
		for _, s := range settings {
			values = append(values, "storageClass.parameters."+s.name+"="+s.value)
		}
		if release := class.Annotations[releaseAnnotation]; release != "" {
			return fmt.Sprintf("%s. To use it, run: helm upgrade %s %s --namespace %s --reuse-values --set %s",
				text, release, cmp.Or(class.Annotations[chartAnnotation], checkoutChart), class.Annotations[namespaceAnnotation], strings.Join(values, ","))
		}
		text += ". Its chart values are " + strings.Join(values, ",")
	}
	changed := map[string]string{}
	for _, s := range settings {
		changed[s.name] = s.value
	}
	patch, _ := json.Marshal(changed) // A map of strings always encodes.
	// A class's parameters are immutable. Replacing it leaves its volumes alone.
	return fmt.Sprintf(`%s. To use it, run: kubectl get storageclass %s -o json | `+
		`kubectl patch --local -f - --type merge -p '{"parameters":%s}' -o json | kubectl replace --force -f -`, text, class.Name, patch)
}
