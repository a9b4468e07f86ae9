package csi

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
)

// NodeGetVolumeHealth reports what the volume's engine last announced.
func (n *Node) NodeGetVolumeHealth(ctx context.Context, request *csi.NodeGetVolumeHealthRequest) (*csi.NodeGetVolumeHealthResponse, error) {
	if request.GetVolumeId() == "" {
		return nil, missing("volume_id")
	}
	health := &csi.VolumeHealth{VolumeId: request.GetVolumeId()}
	report := func(kind csi.VolumeHealthErrorType, reason, message string) {
		health.HealthStatuses = append(health.HealthStatuses, &csi.VolumeHealth_VolumeHealthEntry{Status: kind, Reason: reason, Message: message})
	}
	switch d, err := n.findDevice(ctx, request.GetVolumeId()); {
	case errors.Is(err, errNoEngine):
		report(csi.VolumeHealthErrorType_INACCESSIBLE, "NoEngine", err.Error())
	case err != nil:
		return nil, internal(err)
	default:
		d.release()
		if d.Health.Waiting != "" {
			report(csi.VolumeHealthErrorType_INACCESSIBLE, "IOWaits", d.Health.Waiting)
		}
		if d.Health.LostShards > 0 {
			report(csi.VolumeHealthErrorType_DEGRADED, "ShardsLost", fmt.Sprintf("shards that are not whole or not in reach: %d", d.Health.LostShards))
		}
	}
	return &csi.NodeGetVolumeHealthResponse{VolumeHealth: health}, nil
}

// ProbeHandler answers the kubelet's probes by calling the driver as its clients do, over a new connection
// to its socket. So a driver whose socket was removed is restarted.
func ProbeHandler(socket string) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		conn, err := grpc.NewClient("unix:"+socket, grpc.WithTransportCredentials(insecure.NewCredentials()))
		if err == nil {
			_, err = csi.NewIdentityClient(conn).Probe(r.Context(), &csi.ProbeRequest{})
			err = errors.Join(err, conn.Close())
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		}
	})
}
