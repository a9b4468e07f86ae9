package controllers

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

func (w *world) lateClass(name string, parameters map[string]string) *storagev1.StorageClass {
	class := &storagev1.StorageClass{
		ObjectMeta: metav1.ObjectMeta{Name: name}, Provisioner: v1alpha1.DriverName, Parameters: parameters,
		VolumeBindingMode: new(storagev1.VolumeBindingWaitForFirstConsumer),
	}
	w.temporary(class)
	return class
}

// capacityOf returns nil if the class has none.
func (w *world) capacityOf(class string) *storagev1.CSIStorageCapacity {
	object, err := find(w.Context(), api, operatorNamespace, capacityName(class), &storagev1.CSIStorageCapacity{})
	w.must(err)
	return object
}

func (w *world) awaitCapacity(class string, holds func(largest, total int64) bool) (largest int64) {
	w.Helper()
	w.eventually("the capacity of "+class, func() bool {
		object := w.capacityOf(class)
		if object != nil {
			largest = object.MaximumVolumeSize.Value()
		}
		return object != nil && holds(largest, object.Capacity.Value())
	})
	return largest
}

// claimWithPod makes both, under one name, and leaves the pod to the scheduler.
func (w *world) claimWithPod(name, class string, bytes int64, attributes *string) *corev1.PersistentVolumeClaim {
	claim := &corev1.PersistentVolumeClaim{
		ObjectMeta: metav1.ObjectMeta{Namespace: userNamespace, Name: name},
		Spec: corev1.PersistentVolumeClaimSpec{
			StorageClassName: &class, VolumeAttributesClassName: attributes, AccessModes: []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce},
			Resources: corev1.VolumeResourceRequirements{Requests: corev1.ResourceList{corev1.ResourceStorage: *resource.NewQuantity(bytes, resource.BinarySI)}},
		},
	}
	w.must(api.Create(w.Context(), claim))
	w.consumer(newVolume(name, 0, 0), name, "", false)
	return claim
}

func (w *world) awaitSelectedNode(claim *corev1.PersistentVolumeClaim) {
	w.Helper()
	w.eventually("the scheduler to let claim "+claim.Name+" through", func() bool {
		w.get(claim.Namespace, claim.Name, claim)
		return claim.Annotations[selectedNodeAnnotation] != ""
	})
}

func (w *world) awaitNoStorageFor(name string) {
	w.Helper()
	w.eventually("the scheduler to hold back pod "+name, func() bool {
		var pod corev1.Pod
		w.get(userNamespace, name, &pod)
		return strings.Contains(fmt.Sprint(pod.Status.Conditions), "did not have enough free storage")
	})
}

func TestTheSchedulerGoesByTheCapacity(t *testing.T) {
	w := newWorld(t, 3, func(w *world) { w.options.OvercommitPercent = 100 })
	sh := w.shell()
	w.must(exec.CommandContext(t.Context(), "../hack/tool", "kube-scheduler").Run())
	w.must(api.Status().Patch(t.Context(), node("n0"), mergePatch(`{"status":{"allocatable":{"pods":"20"}}}`)))
	w.patch(node("n0"), `{"spec":{"taints":null}}`)
	scheduler := sh.command("kube-scheduler --leader-elect=false --secure-port=0 --kubeconfig=$KUBECONFIG")
	w.must(scheduler.Start())
	defer func() {
		w.must(scheduler.Process.Kill())
		_ = scheduler.Wait()
	}()
	none := func(largest, total int64) bool { return largest == 0 && total == 0 }
	some := func(largest, total int64) bool { return largest > 0 && total >= largest }

	w.lateClass("narrow", map[string]string{"k": "2", "r": "1"})
	wide := w.lateClass("wide", map[string]string{"k": "2", "r": "2"})
	w.lateClass("elsewhere", map[string]string{"k": "2", "r": "1", "nodeSelector": "tier=db"})
	w.lateClass("mistyped", map[string]string{"kk": "2"})
	w.temporary(&storagev1.VolumeAttributesClass{ObjectMeta: metav1.ObjectMeta{Name: "thin"}, DriverName: v1alpha1.DriverName, Parameters: map[string]string{"r": "1"}})
	largest := w.awaitCapacity("narrow", some)
	w.awaitCapacity("wide", none)
	w.awaitCapacity("elsewhere", none)

	fits, mistyped := w.claimWithPod("fits", "narrow", largest/2, nil), w.claimWithPod("mistyped", "mistyped", 1<<30, nil)
	w.claimWithPod("large", "narrow", min(largest*2, 16<<40), nil)
	early, recoded := w.claimWithPod("early", "wide", 2<<30, nil), w.claimWithPod("recoded", "wide", 1<<30, new("thin"))
	w.awaitSelectedNode(fits)
	w.awaitSelectedNode(mistyped)
	w.awaitSelectedNode(recoded)
	w.awaitNoStorageFor("large")
	w.awaitNoStorageFor("early")
	w.awaitEvent("large", "TooFewNodes")
	w.awaitEvent("early", "TooFewNodes")
	sh.run("kubectl events --for pvc/early", "volume default/early needs 4 nodes with 1Gi free each, and 3 qualify.*kubectl get storageclass wide")

	w.addNode("n3")
	w.awaitSelectedNode(early)
	w.patch(w.storageNode("n1"), `{"spec":{"unschedulable":true}}`)
	w.awaitCapacity("wide", none)
	version := w.capacityOf("wide").ResourceVersion
	w.consistently("nothing is written while nothing changes", func() bool { return w.capacityOf("wide").ResourceVersion == version })

	w.must(api.Delete(t.Context(), wide))
	w.eventually("a deleted class's capacity to go", func() bool { return w.capacityOf("wide") == nil })
	driver := &storagev1.CSIDriver{ObjectMeta: metav1.ObjectMeta{Name: v1alpha1.DriverName}}
	w.patch(driver, `{"spec":{"storageCapacity":false}}`)
	defer w.patch(driver, `{"spec":{"storageCapacity":true}}`)
	w.eventually("every capacity to go once it is turned off", func() bool {
		var list storagev1.CSIStorageCapacityList
		w.must(api.List(t.Context(), &list, client.InNamespace(operatorNamespace)))
		return len(list.Items) == 0
	})
}
