package policy

import "fmt"

// Reason names, in one word that tools can match, why something happened or has to wait.
type Reason string

// Event is something that a person should hear of, once the decision behind it has been stored.
type Event struct {
	Warning bool
	Reason  Reason
	Message string
}

// Events collects events in the order in which they came about.
type Events []Event

// Note adds an event that is part of the normal course of things.
func (e *Events) Note(reason Reason, format string, args ...any) {
	*e = append(*e, Event{Reason: reason, Message: fmt.Sprintf(format, args...)})
}

// Warn adds an event that may need a person.
func (e *Events) Warn(reason Reason, format string, args ...any) {
	*e = append(*e, Event{Warning: true, Reason: reason, Message: fmt.Sprintf(format, args...)})
}
