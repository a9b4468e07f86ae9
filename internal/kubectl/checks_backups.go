package kubectl

import (
	"context"
	"fmt"

	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
)

// readBackupKind lists a kind that release 0.1.0 lacks, and that doctor can do without.
func (c *cluster) readBackupKind(ctx context.Context, in *installation, kind string, list client.ObjectList) error {
	allowed, err := c.listIfAllowed(ctx, list)
	if meta.IsNoMatchError(err) {
		return nil
	}
	if !allowed {
		in.unread = append(in.unread, kind)
	}
	return err
}

// backupChecks has a check for each repository, and for each schedule that is not suspended.
func (in *installation) backupChecks() (checks []check) {
	if in.leaderless {
		return nil
	}
	judge := func(name, complaint, describe string) {
		var f fault
		if complaint != "" {
			f = fault{name + " is not ready: " + complaint, "see `kubectl describe " + describe + "`"}
		}
		checks = append(checks, judged("", checkBackups, f, name+" reports no trouble"))
	}
	for _, repo := range in.repositories.Items {
		judge("BackupRepository "+repo.Name, complaint(repo.Status.Conditions, v1alpha1.ConditionReady), "backuprepository "+repo.Name)
	}
	for _, s := range in.schedules.Items {
		if !s.Spec.Suspend {
			judge(fmt.Sprintf("BackupSchedule %s/%s", s.Namespace, s.Name), complaint(s.Status.Conditions, v1alpha1.ConditionReady),
				fmt.Sprintf("backupschedule -n %s %s", s.Namespace, s.Name))
		}
	}
	return checks
}
