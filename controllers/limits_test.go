package controllers

import (
	"encoding/json"
	"testing"

	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/engine/handoff"
	"github.com/codedvolume/codedvolume/internal/engine/throttle"
)

func TestLimitsReachTheEngineAndChangeNothingElse(t *testing.T) {
	w := newWorld(t, 4)
	v := newVolume("data", 2, 2)
	v.Spec.Limits = &v1alpha1.Limits{IOPS: 2000}
	w.attach(w.create(v), "n0")
	engine := w.enginePod(v).UID
	awaitOrders := func(want throttle.Limits) {
		t.Helper()
		w.eventually("the engine's orders to have the limits", func() bool {
			var orders handoff.Orders
			w.must(json.Unmarshal([]byte(w.enginePod(v).Annotations[ordersAnnotation]), &orders))
			return orders.Limits == want
		})
	}
	awaitOrders(throttle.Limits{IOPS: 2000})
	w.awaitCondition(v, v1alpha1.ConditionLimitsApplied, "Ordered")

	w.must(w.modify(v, map[string]string{"bytesPerSecond": "100Mi"}))
	awaitOrders(throttle.Limits{IOPS: 2000, BytesPerSecond: 100 << 20})
	if w.refresh(v).Change != nil || v.Spec.K != 2 || w.enginePod(v).UID != engine {
		t.Errorf("a class with only a limit has left %+v and %+v", v.Spec, v.Status)
	}

	// A code that does not fit keeps the limits, and fails no class that leaves the code alone.
	if err := w.modify(v, map[string]string{"k": "8"}); err == nil {
		t.Error("8+2 was accepted on four nodes")
	}
	w.must(w.modify(v, map[string]string{"iops": "unlimited"}))
	awaitOrders(throttle.Limits{BytesPerSecond: 100 << 20})

	w.patch(w.enginePod(v), `{"metadata":{"annotations":{%q:null,%q:null}}}`, holderAnnotation, imageAnnotation)
	w.contains(w.awaitCondition(v, v1alpha1.ConditionLimitsApplied, "EngineTooOld"), "restart the pod")
	w.awaitEvent(v.Name, "LimitsNotApplied")

	w.must(w.modify(v, map[string]string{"bytesPerSecond": "unlimited"}))
	awaitOrders(throttle.Limits{})
	if v.Spec.Limits != nil || meta.FindStatusCondition(v.Status.Conditions, v1alpha1.ConditionLimitsApplied) != nil {
		t.Errorf("a volume with no limits has %+v and %+v", v.Spec.Limits, v.Status.Conditions)
	}
}
