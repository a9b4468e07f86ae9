package controllers

import (
	"context"
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/backup/access"
)

// everyNamespace, in a grant's restoreFrom, also stands for backups that were made with no cluster.
const everyNamespace = "*"

// grantsOf returns those of a repository's grants that a namespace has. A selector that is not valid picks none.
func grantsOf(repo *v1alpha1.BackupRepository, namespace *corev1.Namespace) []v1alpha1.BackupGrant {
	return slices.DeleteFunc(slices.Clone(repo.Spec.Grants), func(grant v1alpha1.BackupGrant) bool {
		selector, err := metav1.LabelSelectorAsSelector(grant.NamespaceSelector)
		return !slices.Contains(grant.Namespaces, namespace.Name) && (err != nil || !selector.Matches(labels.Set(namespace.Labels)))
	})
}

// mayUse reports whether a namespace may back up to a repository, and delete its own backups there.
func mayUse(repo *v1alpha1.BackupRepository, namespace *corev1.Namespace) bool {
	return len(grantsOf(repo, namespace)) > 0
}

// mayRestore reports whether a namespace may read a backup that was made from origin, which is "" for no cluster.
func mayRestore(repo *v1alpha1.BackupRepository, namespace *corev1.Namespace, origin string) bool {
	return slices.ContainsFunc(grantsOf(repo, namespace), func(grant v1alpha1.BackupGrant) bool {
		return origin == namespace.Name || slices.Contains(grant.RestoreFrom, everyNamespace) ||
			origin != "" && slices.Contains(grant.RestoreFrom, origin)
	})
}

func placeOf(repo *v1alpha1.BackupRepository) access.Place { return access.Place(repo.Spec.S3) }

// repositorySecret fails with access.ErrBadSecret if there is none.
func (c *cluster) repositorySecret(ctx context.Context, repo *v1alpha1.BackupRepository) (*corev1.Secret, error) {
	secret, err := find(ctx, c, c.options.Namespace, repo.Spec.SecretName, &corev1.Secret{})
	if secret == nil && err == nil {
		err = fmt.Errorf("%w: namespace %s has no Secret %s", access.ErrBadSecret, c.options.Namespace, repo.Spec.SecretName)
	}
	return secret, err
}
