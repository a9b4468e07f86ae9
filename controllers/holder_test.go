package controllers

import (
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// life builds what the kubelet says of a container.
type life corev1.ContainerStatus

func runs(restarts int32) life {
	return life{RestartCount: restarts, State: corev1.ContainerState{Running: &corev1.ContainerStateRunning{}}}
}

func serves(restarts int32) life {
	l := runs(restarts)
	l.Ready = true
	return l
}

func waits(restarts int32, reason string) life {
	return life{RestartCount: restarts, State: corev1.ContainerState{Waiting: &corev1.ContainerStateWaiting{Reason: reason}}}
}

func exits(restarts, code int32, reason, words string) life {
	end := &corev1.ContainerStateTerminated{ExitCode: code, Reason: reason, Message: "an earlier line\n" + words + "\n"}
	return life{RestartCount: restarts, State: corev1.ContainerState{Terminated: end}}
}

func (l life) after(code int32, reason string) life {
	l.LastTerminationState.Terminated = &corev1.ContainerStateTerminated{ExitCode: code, Reason: reason}
	return l
}

func setLives(pod *corev1.Pod, engine, holder life) {
	engine.Name, holder.Name = engineComponent, holderContainer
	pod.Status.ContainerStatuses = []corev1.ContainerStatus{corev1.ContainerStatus(engine), corev1.ContainerStatus(holder)}
}

// reportLives says what the kubelet would of an engine's pod.
func (w *world) reportLives(pod *corev1.Pod, engine, holder life) {
	w.Helper()
	changed := pod.DeepCopy()
	setLives(changed, engine, holder)
	w.must(api.Status().Patch(w.Context(), changed, client.MergeFrom(pod)))
}

// awaitEventThatSays returns the event's type.
func (w *world) awaitEventThatSays(object, reason, words string) (eventType string) {
	w.Helper()
	w.eventually("event "+reason+" that says "+words, func() bool {
		var events corev1.EventList
		w.must(api.List(w.Context(), &events, client.MatchingFields{"involvedObject.name": object, "reason": reason}))
		for _, event := range events.Items {
			if strings.Contains(event.Message, words) {
				eventType = event.Type
			}
		}
		return eventType != ""
	})
	return eventType
}

func TestWhatAnEnginesContainersSayOfIt(t *testing.T) {
	const oom = "OOMKilled"
	for name, tt := range map[string]struct {
		engine, holder   life
		released, unseen bool
		want             policy.EngineState
		words            string
	}{
		"it attaches":                {engine: runs(0), holder: serves(0), unseen: true, want: policy.EngineStarting},
		"it crashed as it attached":  {engine: runs(1).after(137, oom), holder: serves(0), unseen: true, want: policy.EngineStarting},
		"it serves":                  {engine: serves(2).after(137, oom), holder: serves(0), want: policy.EngineServing},
		"it is killed":               {engine: exits(0, 137, oom, ""), holder: serves(0), want: policy.EngineResuming},
		"the kubelet backs off":      {engine: waits(1, "CrashLoopBackOff").after(137, oom), holder: serves(0), want: policy.EngineResuming},
		"it resumes":                 {engine: runs(1).after(75, "Error"), holder: serves(0), want: policy.EngineResuming},
		"it is fenced":               {engine: exits(0, 0, "Completed", "fenced"), holder: serves(0), want: policy.EngineExited, words: "fenced"},
		"its holder gives up":        {engine: exits(9, 2, "Error", "panic"), holder: exits(0, 0, "Completed", "ten lives"), want: policy.EngineExited, words: "ten lives"},
		"its holder is killed":       {engine: serves(0), holder: exits(0, 137, oom, ""), want: policy.EngineExited, words: "its holder died: OOMKilled"},
		"its holder was restarted":   {engine: exits(0, 0, "Completed", "gone"), holder: serves(1).after(137, oom), want: policy.EngineExited, words: "its holder died"},
		"how is forgotten":           {engine: serves(0), holder: serves(1), want: policy.EngineExited, words: "its holder was restarted"},
		"one of 0.1.0 serves":        {engine: serves(0), released: true, want: policy.EngineServing},
		"one of 0.1.0 is killed":     {engine: exits(0, 137, oom, "last"), released: true, want: policy.EngineExited, words: "OOMKilled, exit code 137: last"},
		"its sidecar is called that": {engine: serves(0), holder: exits(0, 0, "Completed", ""), released: true, want: policy.EngineServing},
	} {
		pod := &corev1.Pod{ObjectMeta: metav1.ObjectMeta{Labels: componentLabels(engineComponent), Annotations: map[string]string{}}}
		pod.Spec.Containers = []corev1.Container{{Name: engineComponent}}
		if !tt.released {
			new(Options).addHolder(pod)
		}
		setLives(pod, tt.engine, tt.holder)
		if got := describeEngine(&v1alpha1.Attachment{Ready: !tt.unseen}, pod).State; got != tt.want || !strings.HasPrefix(lastWords(pod), tt.words) || hasSidecar(pod) {
			t.Errorf("%s: state %d, want %d, with words %q", name, got, tt.want, lastWords(pod))
		}
	}
}

func TestAnEngineRestartsUnderItsConsumerUntilItsHolderDies(t *testing.T) {
	w, v := newServedVolume(t, 2*time.Second)
	app, engine := w.mounter(v, "app", true), w.enginePod(v)

	w.reportLives(engine, exits(0, 137, "OOMKilled", ""), serves(0))
	w.inject(v, func(r *handoff.Report) { r.Unresponsive = true })
	w.awaitCondition(v, v1alpha1.ConditionReady, "EngineRestarting")
	w.reportLives(engine, runs(1).after(137, "OOMKilled"), serves(0))
	if kind := w.awaitEventThatSays("data", "EngineRestarted", "out of memory"); kind != corev1.EventTypeWarning {
		t.Errorf("the event is of type %s", kind)
	}
	for range 2 {
		w.consistently("it is waited for longer than a hung one, and is not ready", func() bool {
			return w.exists(app) && w.exists(engine) && meta.IsStatusConditionFalse(w.refresh(v).Conditions, v1alpha1.ConditionReady)
		})
	}
	w.inject(v, nil)
	w.reportLives(engine, serves(1).after(137, "OOMKilled"), serves(0))
	w.awaitCondition(v, v1alpha1.ConditionReady, "Serving")
	if got := v.Status.Attachment; got.PodUID != engine.UID || got.Restarts != 1 || v.Status.Recovery != nil {
		t.Errorf("the engine is %+v, and the recovery %+v", got, v.Status.Recovery)
	}

	w.reportLives(engine, serves(1), exits(0, 137, "Error", ""))
	w.awaitEngineAfter(v, engine)
	w.awaitEventThatSays("data", "EngineEnded", "its holder died")
	if w.exists(app) || w.exists(engine) {
		t.Error("the dead holder's pod, or its consumer, is left")
	}
	w.verify(w.engine(v).volume, 0)
}
