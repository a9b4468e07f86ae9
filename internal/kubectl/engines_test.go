package kubectl

import (
	"regexp"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

func withOldEngine(name, reason string) v1alpha1.CodedVolume {
	v := v1alpha1.CodedVolume{ObjectMeta: metav1.ObjectMeta{Namespace: "app", Name: name}}
	v.Status.Attachment = &v1alpha1.Attachment{Image: "cv:1", Upgrade: &v1alpha1.EngineUpgrade{Reason: reason, Message: "words of " + reason}}
	return v
}

// restartEngine adds an engine whose last run was short, and ended a moment ago.
func (in *installation) restartEngine(exitCode int32) {
	in.pods[componentEngine] = []*corev1.Pod{{}, {}}
	in.crash(componentEngine, "Error", time.Second)
	status := &in.pods[componentEngine][1].Status.ContainerStatuses[0]
	status.Name, status.LastTerminationState.Terminated.ExitCode = "engine", exitCode
}

func TestStatusNamesOldEngines(t *testing.T) {
	current := withOldEngine("current", "")
	current.Status.Attachment.Upgrade = nil
	report := func(volumes ...v1alpha1.CodedVolume) statusReport {
		r := statusReport{operatorNamespace: "system"}
		for i := range volumes {
			r.Volumes = append(r.Volumes, statusOf(&volumes[i]))
		}
		return r
	}
	if text := report(current).oldEngines(); text != "" {
		t.Errorf("with no old engine it says %q", text)
	}
	r := report(current, withOldEngine("a", "NoHolder"), withOldEngine("b", "UpgradeStopped"), withOldEngine("c", "UpgradeStopped"))
	for brief, want := range map[bool]string{
		false: `WHY\napp/a +cv:1 +words of NoHolder\napp/b +cv:1 +words of UpgradeStopped\napp/c .*\n.*delete configmap -n system codedvolume-engine-upgrade`,
		true:  `WHY\napp/a +cv:1 +words of NoHolder\napp/b.*app/c +cv:1 +words of UpgradeStopped\n`,
	} {
		if r.brief = brief; !regexp.MustCompile(want).MatchString(r.text()) {
			t.Errorf("it does not match %s:\n%s", want, r.text())
		}
	}
}
