package kubectl

import (
	"fmt"
	"slices"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/kubectl/own"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// oldEngine is one that has yet to serve with the manager's image.
type oldEngine struct {
	Image string `json:"image"`
	v1alpha1.EngineUpgrade
}

// oldEngineOf returns nil if the volume's engine is current, or if it has none.
func oldEngineOf(v *v1alpha1.CodedVolume) *oldEngine {
	if engine := v.Status.Attachment; engine != nil && engine.Upgrade != nil {
		return &oldEngine{engine.Image, *engine.Upgrade}
	}
	return nil
}

func (e *oldEngine) stopped() bool { return e != nil && e.Reason == string(policy.UpgradeStopped) }

func howToGoOn(operatorNamespace string) string {
	return fmt.Sprintf("upgrade to a newer image, or try this one again with `kubectl delete configmap -n %s %s`", operatorNamespace, own.EngineUpgradeName)
}

// oldEngines gives one row to all the engines that are left for the same reason.
func (r statusReport) oldEngines() string {
	var kinds []oldEngine
	volumes := map[oldEngine][]string{}
	for _, v := range r.Volumes {
		if v.OldEngine != nil {
			if volumes[*v.OldEngine] == nil {
				kinds = append(kinds, *v.OldEngine)
			}
			volumes[*v.OldEngine] = append(volumes[*v.OldEngine], v.label())
		}
	}
	if len(kinds) == 0 {
		return ""
	}
	var rows [][]string
	for _, kind := range kinds {
		names := volumes[kind]
		if r.brief {
			names = []string{some(names)}
		}
		for _, name := range names {
			rows = append(rows, []string{name, kind.Image, kind.Message})
		}
	}
	text := r.cut([]string{"OLD ENGINE OF", "IMAGE", "WHY"}, rows, "row")
	if slices.ContainsFunc(kinds, func(e oldEngine) bool { return e.stopped() }) {
		text += "The engines' upgrade has stopped: " + howToGoOn(r.operatorNamespace) + ".\n"
	}
	return text
}

// engineChecks fails for an upgrade that has stopped, and for an engine that keeps crashing under its mount.
func (in *installation) engineChecks() (checks []check) {
	if i := slices.IndexFunc(in.volumes, func(v v1alpha1.CodedVolume) bool { return oldEngineOf(&v).stopped() }); i >= 0 && !in.leaderless {
		message := "their upgrade has stopped, since " + oldEngineOf(&in.volumes[i]).Message
		checks = append(checks, failed("", checkEngines, fault{message, howToGoOn(in.namespace)}))
	}
	for _, pod := range in.pods[componentEngine] {
		for _, status := range pod.Status.ContainerStatuses {
			// An engine that is upgraded exits with a code of its own.
			last := status.LastTerminationState.Terminated
			if status.Name == string(componentEngine) && !retired(pod) && last != nil && last.ExitCode != handoff.ExitSteppedAside && crashLoops(&status, in.now) {
				return append(checks, failed("", checkEngines, podFault(pod, in.now)))
			}
		}
	}
	if len(checks) == 0 && len(in.pods[componentEngine]) > 0 {
		return []check{passed("", checkEngines, "none keeps crashing, and no upgrade has stopped")}
	}
	return checks
}
