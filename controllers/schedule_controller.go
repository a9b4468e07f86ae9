package controllers

import (
	"context"

	ctrl "sigs.k8s.io/controller-runtime"
)

func registerSchedules(context.Context, ctrl.Manager, *cluster, *fleet) error { return nil }
