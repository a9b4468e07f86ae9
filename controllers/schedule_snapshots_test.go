package controllers

import (
	"context"
	"strings"
	"testing"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/schedule"
)

// installVolumeSnapshots adds their kind, with no schema and no controller, until the test ends.
func (r *scheduleRig) installVolumeSnapshots() {
	options := envtest.CRDInstallOptions{MaxTime: patience, CRDs: []*apiextensionsv1.CustomResourceDefinition{{
		ObjectMeta: metav1.ObjectMeta{Name: "volumesnapshots." + volumeSnapshotKind.Group, Annotations: map[string]string{"api-approved.kubernetes.io": "unapproved"}},
		Spec: apiextensionsv1.CustomResourceDefinitionSpec{
			Group: volumeSnapshotKind.Group, Scope: apiextensionsv1.NamespaceScoped,
			Names: apiextensionsv1.CustomResourceDefinitionNames{Plural: "volumesnapshots", Kind: volumeSnapshotKind.Kind},
			Versions: []apiextensionsv1.CustomResourceDefinitionVersion{{
				Name: volumeSnapshotKind.Version, Served: true, Storage: true,
				Schema: &apiextensionsv1.CustomResourceValidation{OpenAPIV3Schema: &apiextensionsv1.JSONSchemaProps{Type: "object", XPreserveUnknownFields: new(true)}},
			}},
		},
	}}}
	_, err := envtest.InstallCRDs(adminConfig, options)
	r.must(err)
	r.Cleanup(func() {
		r.must(envtest.UninstallCRDs(adminConfig, options))
		r.eventually("the kind to go", func() bool {
			return observeSnapshotSeries(context.Background(), r.reconciler.cluster, r.schedule).blocked.reason == "SnapshotsUnavailable"
		})
	})
	r.eventually("the kind to be served", func() bool { return observeSnapshotSeries(r.Context(), r.reconciler.cluster, r.schedule).usable() })
}

// snapshots returns them oldest first.
func (r *scheduleRig) snapshots() []unstructured.Unstructured {
	var list unstructured.UnstructuredList
	list.SetGroupVersionKind(volumeSnapshotKind)
	r.must(api.List(r.Context(), &list, client.InNamespace(userNamespace)))
	return list.Items
}

func (r *scheduleRig) expectSnapshots(want string) {
	r.Helper()
	var got string
	for _, snapshot := range r.snapshots() {
		got += map[schedule.State]string{schedule.Good: "G", schedule.Failed: "F", schedule.Unfinished: "U"}[snapshotPoint(&snapshot).State]
	}
	if got != want {
		r.Fatalf("the snapshots are %s, and should be %s", got, want)
	}
}

func TestAScheduleKeepsSnapshots(t *testing.T) {
	r := newScheduleRig(t)
	r.boundClaim("db", v1alpha1.DriverName, "old")
	r.patch(r.schedule, `{"spec":{"keepSnapshots":2,"volumeSnapshotClassName":"fast"}}`)
	r.nextNight()
	r.expectReason("SnapshotsUnavailable", "install their CRDs")
	r.expectBackups("db 0")

	r.installVolumeSnapshots()
	r.patch(r.schedule, `{"spec":{"repositoryName":"nope"}}`)
	r.nextNight()
	r.expectReason("RepositoryMissing", "")
	r.expectSnapshots("U")
	text, err := r.snapshots()[0].MarshalJSON()
	r.must(err)
	r.contains(string(text), `"spec":{"source":{"persistentVolumeClaimName":"db"},"volumeSnapshotClassName":"fast"}`)

	r.patch(r.schedule, `{"spec":{"repositoryName":null,"keep":null}}`)
	r.nextNight()
	r.expectSnapshots("U")
	if ready, sleep := r.reconcile(); sleep != scheduleRetry || !strings.Contains(ready.Message, "VolumeSnapshot of claim db is overdue") {
		t.Errorf("it sleeps for %s, and Ready is %+v", sleep, ready)
	}
	finish := func(status string) {
		all := r.snapshots()
		r.patch(&all[len(all)-1], `{"status":{"creationTime":%q,%s}}`, r.now.Format("2006-01-02T15:04:05Z"), status)
		r.reconcile()
	}
	nights := func(n int, status string) {
		for range n {
			r.nextNight()
			finish(status)
		}
	}
	const ready, failed = `"readyToUse":true`, `"readyToUse":false,"error":{"message":"no"}`
	finish(ready)
	nights(2, ready)
	r.expectSnapshots("GG")
	if r.expectReason("Scheduled", ""); !r.schedule.Status.LastSuccessTime.Time.Equal(r.now) {
		t.Errorf("the last success is %s", r.schedule.Status.LastSuccessTime)
	}
	nights(4, failed)
	r.expectSnapshots("GGFFF")
	r.boundClaim("db", v1alpha1.DriverName, "new")
	nights(3, ready)
	r.expectSnapshots("GGFFFGG")
}
