package parameters

import (
	"fmt"
	"strings"

	"k8s.io/apimachinery/pkg/api/resource"
)

// leastSnapshotSpace is the least cap. The count goes in whole MiB.
const leastSnapshotSpace = 1 << 20

// parseSnapshotSpace returns nil for no cap, which a VolumeAttributesClass cannot ask for by leaving the parameter out.
func parseSnapshotSpace(value string) (*resource.Quantity, error) {
	if strings.EqualFold(value, unlimited) {
		return nil, nil
	}
	most, err := resource.ParseQuantity(value)
	if err != nil || most.CmpInt64(leastSnapshotSpace) < 0 {
		return nil, fmt.Errorf("%q is neither a size of 1Mi or more, such as 50Gi, nor unlimited", value)
	}
	return &most, nil
}
