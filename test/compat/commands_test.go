package compat

import (
	"os"
	"path/filepath"
	"testing"
)

func TestTheCommandGuardTellsBreaksFromAdditions(t *testing.T) {
	// The sample needs a module that has cobra.
	root := t.TempDir()
	if err := os.CopyFS(filepath.Join(root, "cmd"), os.DirFS("testdata/cmd")); err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{"go.mod", "go.sum"} {
		if err := os.WriteFile(filepath.Join(root, name), must(os.ReadFile(filepath.Join(thisTree(t), name)))(t), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	const file, end = "cmd/sample/main.go", "root.AddCommand(serve)"
	const newFlag = `flags.Bool("new", false, ""); `
	edits := []edit{
		{"a hidden command renamed", file, `Use: "serve"`, `Use: "run"`, "sample serve: removed"},
		{"an alias removed", file, `{"start"}`, `{}`, "sample serve: alias start removed"},
		{"an argument required", file, "MaximumNArgs(1)", "ExactArgs(1)", "sample serve: argument count 0 removed"},
		{"a hidden flag renamed", file, `Bool("debug"`, `Bool("trace"`, "sample serve --debug: removed"},
		{"a flag no longer inherited", file, "root.PersistentFlags()", "root.Flags()", "sample serve --output: removed"},
		{"a shorthand changed", file, `"o"`, `"f"`, `--output: shorthand changed from "o" to "f"`},
		{"a type changed", file, `Int("port"`, `Uint16("port"`, "--port: type changed from int to uint16"},
		{"a default changed", file, "7000", "7001", `--port: default changed from "7000" to "7001"`},
		{"a bare value given", file, end, `flags.Lookup("port").NoOptDefVal = "1"; ` + end, "--port: bare value changed"},
		{"a new flag required", file, end, newFlag + `serve.MarkFlagRequired("new"); ` + end, string(required) + " on new added"},
		{"one of two flags required", file, end, `serve.MarkFlagsOneRequired("port", "debug"); ` + end, string(oneRequired)},
		{"an old flag that needs a new one", file, end, newFlag + `serve.MarkFlagsRequiredTogether("port", "new"); ` + end, string(requiredTogether)},
		{"old flags that exclude each other", file, end, `serve.MarkFlagsMutuallyExclusive("port", "debug"); ` + end, string(exclusive)},

		{"a new flag that excludes an old one", file, end, newFlag + `serve.MarkFlagsMutuallyExclusive("port", "new"); ` + end, ""},
		{"a new command", file, end, `root.AddCommand(serve, &cobra.Command{Use: "new"})`, ""},
		{"a command renamed, with its old name for an alias", file, `"serve", Aliases: []string{`, `"run", Aliases: []string{"serve", `, ""},
	}
	tryEdits(t, root, ".", within(t, ReadCommands), CommandBreaks, edits)
}
