package controllers

import (
	"context"
	"fmt"
	"hash/crc32"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/codedvolume/codedvolume/api/v1alpha1"
	"github.com/codedvolume/codedvolume/internal/manager/policy"
)

// maxEventBytes is the longest message that the API server takes.
const maxEventBytes = 1024

func (c *cluster) note(obj client.Object, reason, format string, args ...any) {
	c.announce(obj, corev1.EventTypeNormal, reason, fmt.Sprintf(format, args...))
}

func (c *cluster) warn(obj client.Object, reason, format string, args ...any) {
	c.announce(obj, corev1.EventTypeWarning, reason, fmt.Sprintf(format, args...))
}

func (c *cluster) emit(obj client.Object, events policy.Events) {
	for _, event := range events {
		emit := c.note
		if event.Warning {
			emit = c.warn
		}
		emit(obj, string(event.Reason), "%s", event.Message)
	}
}

// announce puts a volume's event on its claim too. The claim's owner looks there, and may not be allowed
// to look into the operator's namespace.
func (c *cluster) announce(obj client.Object, eventType, reason, message string) {
	if volume, ok := obj.(*v1alpha1.CodedVolume); ok && volume.Status.Claim != "" {
		// The cache has had the PVCs since the manager started, so this neither waits nor fails.
		if claim, _ := findUser(context.Background(), c, volume); claim != nil {
			// The related object's version keeps events apart. A volume with no place is made anew at each attempt,
			// and those must fold.
			if volume.Status.VolumeID == "" {
				c.tell(claim, eventType, reason, message)
			} else {
				c.events.Eventf(claim, volume, eventType, reason, reason, "%s", clipEvent(message))
			}
		}
		if name := volume.DisplayName(); name != fullName(volume) && !strings.Contains(message, name) {
			message = "claim " + name + ": " + message
		}
	}
	c.events.Eventf(obj, nil, eventType, reason, reason, "%s", clipEvent(message))
}

// tell gives each message an action of its own. The recorder folds an event into an earlier one whatever its message,
// unless the action or an object's version differs.
func (c *cluster) tell(obj client.Object, eventType, reason, message string) {
	c.events.Eventf(obj, nil, eventType, reason, fmt.Sprintf("%s/%08x", reason, crc32.ChecksumIEEE([]byte(message))), "%s", clipEvent(message))
}

func clipEvent(message string) string {
	return strings.ToValidUTF8(message[:min(len(message), maxEventBytes)], "")
}
