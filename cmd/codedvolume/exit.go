package main

import (
	"errors"
	"fmt"

	"github.com/codedvolume/codedvolume/internal/engine/backuppod"
	"github.com/codedvolume/codedvolume/internal/engine/holder"
)

// exitError ends the process with a code of the command's choosing.
type exitError struct {
	code int
	// cause is nil if all has been said.
	cause error
}

func (e exitError) Error() string { return fmt.Sprintf("exit with %d: %v", e.code, e.cause) }

func exitWith(code int, cause error) error { return exitError{code, cause} }

// outcome returns the exit code for what a command has returned, and what to print.
func outcome(err error) (code int, cause error) {
	if exit, ok := errors.AsType[exitError](err); ok {
		return exit.code, exit.cause
	}
	// This engine did not get as far as its holder, which may have a device for the next.
	if err != nil && holder.Supervised() {
		return holder.ExitRetry, err
	}
	return backuppod.ExitCode(err), err
}

// exitLike passes on the end of a supervisor's last engine, or else the supervisor's own error.
func exitLike(code int, err error) error {
	if err != nil {
		return err
	}
	return exitWith(code, nil)
}
