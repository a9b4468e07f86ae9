package controllers

import (
	"slices"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// In these tests the engines run on, and the test says what the kubelet would of their containers.

func rollRecord() *corev1.ConfigMap {
	return &corev1.ConfigMap{ObjectMeta: metav1.ObjectMeta{Namespace: operatorNamespace, Name: rollName}}
}

// newOldEngines returns volumes that are attached to n0, n1 and so on, and a manager with image 2.
func newOldEngines(t *testing.T, names ...string) (w *plugin, volumes []*v1alpha1.CodedVolume) {
	w = newWatchedWorld(t, 3, func(w *world) { w.options.proofTime = pollInterval }, "n0", "n1", "n2")
	for i, name := range names {
		v := w.create(newVolume(name, 2, 1))
		w.attach(v, []string{"n0", "n1", "n2"}[i])
		w.reportLives(w.enginePod(v), serves(0), serves(0))
		volumes = append(volumes, v)
	}
	w.upgradeTo("codedvolume:2")
	return w, volumes
}

func (w *world) upgradeTo(image string) {
	w.stopManager()
	w.options.Pods.Image = image
	w.startManager()
}

func (w *world) awaitUpgrade(v *v1alpha1.CodedVolume, reason policy.Reason) (message string) {
	w.Helper()
	w.eventually("the upgrade of "+v.Name+" to be "+string(reason), func() bool {
		upgrade := w.refresh(v).Attachment.Upgrade
		if upgrade == nil {
			return reason == ""
		}
		message = upgrade.Message
		return upgrade.Reason == string(reason)
	})
	return message
}

func (w *world) preflights() []corev1.Pod {
	var pods corev1.PodList
	w.must(api.List(w.Context(), &pods, client.MatchingLabels{componentLabel: preflightComponent}))
	return pods.Items
}

// awaitPreflight demands that the manager's image is tried on the volume's node alone, before its engine gets it.
func (w *world) awaitPreflight(v *v1alpha1.CodedVolume) *corev1.Pod {
	w.Helper()
	engine := w.enginePod(v)
	var pods []corev1.Pod
	w.eventually("a preflight for "+v.Name, func() bool {
		pods = w.preflights()
		return len(pods) == 1 && metav1.IsControlledBy(&pods[0], engine) && pods[0].Spec.Containers[0].Image == w.options.Pods.Image && ownStatus(&pods[0]) == nil
	})
	if pod := pods[0].Spec; pod.NodeName != engine.Spec.NodeName || !slices.Equal(pod.Containers[0].Args, []string{"engine", "--check-holder", "1"}) {
		w.Errorf("the preflight is %+v", pod)
	}
	if w.enginePod(v).Spec.Containers[0].Image == w.options.Pods.Image {
		w.Fatal("the engine has the image before it has passed")
	}
	return &pods[0]
}

func (w *world) endPreflight(v *v1alpha1.CodedVolume, exitCode int32) {
	w.Helper()
	w.reportPreflight(v, mergePatch(`{"status":{"containerStatuses":[{"name":"preflight","state":{"terminated":{"exitCode":%d,"message":"its own words"}}}]}}`, exitCode))
}

func (w *world) reportPreflight(v *v1alpha1.CodedVolume, status client.Patch) {
	w.Helper()
	// The manager starts anew if an agent is not back yet.
	w.eventually("a preflight to end", func() bool {
		err := api.Status().Patch(w.Context(), w.awaitPreflight(v), status)
		w.must(client.IgnoreNotFound(err))
		return err == nil
	})
}

func (w *world) awaitImage(v *v1alpha1.CodedVolume, image string) (engine *corev1.Pod) {
	w.Helper()
	w.eventually("the engine of "+v.Name+" to get "+image, func() bool {
		engine = w.enginePod(v)
		return engine.Spec.Containers[0].Image == image
	})
	if holder := engine.Spec.Containers[1]; holder.Image != "codedvolume:1" {
		w.Fatalf("container %s was given image %s", holder.Name, holder.Image)
	}
	return engine
}

func TestEnginesAreUpgradedInTurnUntilOneFails(t *testing.T) {
	w, volumes := newOldEngines(t, "a", "b", "c")
	a, b, c := volumes[0], volumes[1], volumes[2]
	app := w.consumer(b, "app", "n1", true)

	w.endPreflight(a, 0)
	engine := w.awaitImage(a, "codedvolume:2")
	w.upgradeTo("codedvolume:2")
	w.awaitUpgrade(b, policy.UpgradeQueued)
	w.consistently("a new manager does not take the old container for the new", func() bool {
		return w.refresh(a).Attachment.Upgrade != nil && !slices.ContainsFunc(w.preflights(), func(p corev1.Pod) bool { return p.Spec.NodeName != "n0" })
	})
	w.inject(a, func(r *handoff.Report) { r.Pending = true })
	w.upgradeTo("codedvolume:2")
	w.reportLives(engine, serves(1).after(75, "Error"), serves(0))
	w.consistently("an engine that finishes no request has not passed", func() bool { return w.refresh(a).Attachment.Upgrade != nil })
	w.inject(a, nil)
	w.awaitUpgrade(a, "")
	w.awaitEvent("a", "EngineUpgraded")

	// The second crashes while no manager runs.
	w.endPreflight(b, 0)
	engine = w.awaitImage(b, "codedvolume:2")
	w.stopManager()
	w.reportLives(engine, waits(1, "CrashLoopBackOff").after(2, "Error"), serves(0))
	w.startManager()
	w.reportLives(w.awaitImage(b, "codedvolume:1"), serves(2).after(2, "Error"), serves(0))
	w.awaitEventThatSays("b", "UpgradeStopped", "goes back to codedvolume:1")
	w.upgradeTo("codedvolume:2")
	w.contains(w.awaitUpgrade(c, policy.UpgradeStopped), "volume default/b: the engine has crashed")
	w.awaitMetric("codedvolume_engine_upgrade_stopped", 1)
	w.awaitMetric(`codedvolume_volume_engine_outdated{namespace="default",volume="c"}`, 1)
	w.awaitCondition(b, v1alpha1.ConditionReady, "Serving")
	if len(w.preflights()) > 0 || !w.exists(app) {
		t.Fatal("the roll goes on, or the consumer was restarted")
	}

	w.must(api.Delete(t.Context(), rollRecord()))
	w.endPreflight(b, 1)
	w.awaitEventThatSays("b", "UpgradeStopped", "its own words")
	w.awaitImage(b, "codedvolume:1")

	w.upgradeTo("codedvolume:3")
	w.awaitPreflight(a)
	w.awaitMetric("codedvolume_engine_upgrade_stopped", 0)
}

func TestSomeEnginesAreLeftAndOneThatDiesStopsTheRoll(t *testing.T) {
	w, volumes := newOldEngines(t, "a", "b", "c")
	a, b, c := volumes[0], volumes[1], volumes[2]
	app := w.consumer(c, "app", "n2", true)

	w.stopManager()
	w.patch(w.enginePod(a), `{"metadata":{"annotations":{%q:null,%q:null}}}`, holderAnnotation, imageAnnotation)
	w.options.LiveUpgrade = false
	w.startManager()
	w.awaitUpgrade(a, policy.NoHolder)
	w.awaitUpgrade(b, policy.UpgradeOff)
	w.awaitUpgrade(c, policy.UpgradeOff)

	w.options.LiveUpgrade, w.options.proofTime = true, time.Hour
	w.upgradeTo("codedvolume:2")
	w.reportPreflight(b, mergePatch(`{"status":{"phase":"Failed","reason":"OutOfpods"}}`))
	w.contains(w.awaitUpgrade(b, policy.PreflightRefused), "OutOfpods")

	w.endPreflight(c, 0)
	engine := w.awaitImage(c, "codedvolume:2")
	w.must(api.Delete(t.Context(), rollRecord()))
	w.reportLives(engine, exits(1, 0, "Completed", "it cannot go on"), serves(0))
	w.contains(w.awaitUpgrade(b, policy.UpgradeStopped), "it cannot go on")
	w.awaitEngineAfter(c, engine)
	if w.exists(app) {
		t.Error("the consumer of an engine that has ended is left")
	}
}
