package main

// This file is compiled into a program under cmd, of this tree or of a release. See ReadCommands.

import (
	"context"
	"encoding/json"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

type (
	compatCommand struct {
		Names          []string
		ArgumentCounts []int
		Flags          map[string]compatFlag
		Constraints    []compatConstraint
		Commands       []compatCommand
	}
	compatFlag       struct{ Shorthand, Type, Default, Bare string }
	compatConstraint struct{ Kind, Flags string }
)

func describeForCompat(root *cobra.Command, _ context.Context) error {
	root.InitDefaultCompletionCmd()
	return json.NewEncoder(os.Stdout).Encode(newCompatCommand(root))
}

func newCompatCommand(cmd *cobra.Command) compatCommand {
	c := compatCommand{Names: append([]string{cmd.Name()}, cmd.Aliases...), Flags: map[string]compatFlag{}}
	for count := range 5 {
		if cmd.Runnable() && cmd.ValidateArgs(slices.Repeat([]string{"argument"}, count)) == nil {
			c.ArgumentCounts = append(c.ArgumentCounts, count)
		}
	}
	cmd.LocalFlags().VisitAll(c.addFlag)
	cmd.InheritedFlags().VisitAll(c.addFlag)
	for _, sub := range cmd.Commands() {
		c.Commands = append(c.Commands, newCompatCommand(sub))
	}
	return c
}

func (c *compatCommand) addFlag(f *pflag.Flag) {
	c.Flags[f.Name] = compatFlag{f.Shorthand, f.Value.Type(), f.DefValue, f.NoOptDefVal}
	for kind, groups := range f.Annotations {
		if kind == cobra.BashCompOneRequiredFlag {
			groups = []string{f.Name}
		} else if !strings.HasPrefix(kind, "cobra_annotation_") || strings.Contains(kind, "completion") {
			continue
		}
		for _, group := range groups {
			if constraint := (compatConstraint{kind, group}); !slices.Contains(c.Constraints, constraint) {
				c.Constraints = append(c.Constraints, constraint)
			}
		}
	}
}
