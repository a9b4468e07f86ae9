package agent

import "github.com/codedvolume/codedvolume/internal/transport/agentpb"

// inbox is the requests of a Write stream. It can receive the next while the disk works on the last. It is
// for one goroutine.
type inbox struct {
	receive func() (*agentpb.WriteRequest, error)
	// ahead, unless nil, is closed once request or err is set.
	ahead   chan struct{}
	request *agentpb.WriteRequest
	err     error
}

// readAhead starts to receive the next request.
func (in *inbox) readAhead() {
	if in.ahead != nil {
		return
	}
	received := make(chan struct{})
	in.ahead = received
	go func() {
		defer close(received)
		in.request, in.err = in.receive()
	}()
}

// peek returns the next request if it has been received, and otherwise nil.
func (in *inbox) peek() *agentpb.WriteRequest {
	select {
	case <-in.ahead:
		return in.request
	default:
		return nil
	}
}

func (in *inbox) next() (*agentpb.WriteRequest, error) {
	if in.ahead == nil {
		return in.receive()
	}
	<-in.ahead
	in.ahead = nil
	return in.request, in.err
}
