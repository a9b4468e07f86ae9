package controllers

import (
	"context"

	ctrl "sigs.k8s.io/controller-runtime"
)

func registerRestores(context.Context, ctrl.Manager, *cluster, *fleet) error { return nil }
