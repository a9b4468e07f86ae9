package compat

import (
	"bytes"
	"context"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
)

// Command is a program or one of its subcommands. testdata/describe.go prints this shape.
type Command struct {
	// Names has the command's name, and then its aliases.
	Names []string
	// ArgumentCounts lists how many arguments it takes, up to a few.
	ArgumentCounts []int
	// Flags has hidden and inherited ones too.
	Flags       map[string]*Flag
	Constraints []constraint
	Commands    []*Command
}

// Flag is one flag of a command.
type Flag struct {
	Shorthand, Type, Default string
	// Bare is the value of the flag when it is given with none.
	Bare string
}

// constraintKind is one of cobra's rules about which flags are given, by the name of its annotation.
type constraintKind string

const (
	required         constraintKind = cobra.BashCompOneRequiredFlag
	oneRequired      constraintKind = "cobra_annotation_one_required"
	requiredTogether constraintKind = "cobra_annotation_required_if_others_set"
	exclusive        constraintKind = "cobra_annotation_mutually_exclusive"
)

// constraint is a rule about a group of flags, whose names are joined by spaces.
type constraint struct {
	Kind  constraintKind
	Flags string
}

var (
	//go:embed testdata/describe.go
	describeSource []byte
	executeCall    = regexp.MustCompile(`([\w.()]+)\.ExecuteContext\(`)
)

// ReadCommands describes each program under root's cmd. Help leaves out what is hidden, so each
// is built with its main function changed to print its commands rather than run one.
func ReadCommands(ctx context.Context, root string) ([]*Command, error) {
	mains, err := filepath.Glob(filepath.Join(root, "cmd", "*", "main.go"))
	if err != nil || len(mains) == 0 {
		return nil, fmt.Errorf("%s has no programs under cmd", root)
	}
	var programs []*Command
	for _, path := range mains {
		program, err := describeProgram(ctx, path)
		if err != nil {
			return nil, fmt.Errorf("describe the commands of %s: %w", path, err)
		}
		// A script calls a program by the name of its file.
		program.Names = []string{filepath.Base(filepath.Dir(path))}
		programs = append(programs, program)
	}
	return programs, nil
}

func describeProgram(ctx context.Context, mainPath string) (*Command, error) {
	source, err := os.ReadFile(mainPath)
	if err != nil {
		return nil, err
	}
	if len(executeCall.FindAll(source, -1)) != 1 {
		return nil, errors.New("it must call ExecuteContext on its root command, once")
	}
	scratch, err := os.MkdirTemp("", "codedvolume-compat-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(scratch)

	dir, overlayPath := filepath.Dir(mainPath), filepath.Join(scratch, "overlay.json")
	overlay := struct{ Replace map[string]string }{map[string]string{}}
	for name, text := range map[string][]byte{
		"main.go":           executeCall.ReplaceAll(source, []byte("describeForCompat($1, ")),
		"compatdescribe.go": describeSource,
	} {
		overlay.Replace[filepath.Join(dir, name)] = filepath.Join(scratch, name)
		err = errors.Join(err, os.WriteFile(filepath.Join(scratch, name), text, 0o600))
	}
	encoded, encodeErr := json.Marshal(overlay)
	if err := errors.Join(err, encodeErr, os.WriteFile(overlayPath, encoded, 0o600)); err != nil {
		return nil, err
	}

	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, "go", "run", "-overlay", overlayPath, ".")
	cmd.Dir, cmd.Stderr = dir, &stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%w\n%s", err, &stderr)
	}
	var program Command
	return &program, json.Unmarshal(out, &program)
}

// CommandBreaks lists the changes that could make a command line fail, or mean something else.
func CommandBreaks(was, is []*Command) []Break {
	var b breaks
	compareCommands(&b, "", was, is)
	return b
}

func findCommand(commands []*Command, name string) *Command {
	if i := slices.IndexFunc(commands, func(c *Command) bool { return slices.Contains(c.Names, name) }); i >= 0 {
		return commands[i]
	}
	return nil
}

func compareCommands(b *breaks, prefix string, was, is []*Command) {
	for _, old := range was {
		where, now := prefix+old.Names[0], findCommand(is, old.Names[0])
		if now == nil {
			b.add(where, "removed")
			continue
		}
		removed(b, where, "alias", old.Names, now.Names)
		removed(b, where, "argument count", old.ArgumentCounts, now.ArgumentCounts)
		compareFlags(b, where, old.Flags, now.Flags)
		for _, c := range without(now.Constraints, old.Constraints) {
			if c.refusesLinesOf(old) {
				b.add(where, fmt.Sprintf("constraint %s on %s added", c.Kind, c.Flags))
			}
		}
		compareCommands(b, where+" ", old.Commands, now.Commands)
	}
}

func compareFlags(b *breaks, command string, was, is map[string]*Flag) {
	for name, old := range inOrder(was) {
		where, now := command+" --"+name, is[name]
		if now == nil {
			b.add(where, "removed")
			continue
		}
		if old.Shorthand != "" {
			changed(b, where, "shorthand", strconv.Quote(old.Shorthand), strconv.Quote(now.Shorthand))
		}
		changed(b, where, "type", old.Type, now.Type)
		changed(b, where, "default", strconv.Quote(old.Default), strconv.Quote(now.Default))
		changed(b, where, "bare value", strconv.Quote(old.Bare), strconv.Quote(now.Bare))
	}
}

// refusesLinesOf reports whether a new constraint could refuse a line that an earlier command took.
// Such a line has none of the flags that were added since.
func (c constraint) refusesLinesOf(earlier *Command) bool {
	known := slices.DeleteFunc(strings.Fields(c.Flags), func(name string) bool { return earlier.Flags[name] == nil })
	switch c.Kind {
	case exclusive:
		return len(known) > 1
	case requiredTogether:
		return len(known) > 0
	case required, oneRequired:
		return !slices.ContainsFunc(earlier.Constraints, func(old constraint) bool {
			return (old.Kind == required || old.Kind == oneRequired) && len(without(strings.Fields(old.Flags), known)) == 0
		})
	}
	return true
}
