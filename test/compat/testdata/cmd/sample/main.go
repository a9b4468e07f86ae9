// Sample is a program for the command guard's own test to break.
package main

import (
	"context"

	"github.com/spf13/cobra"
)

func main() {
	root := &cobra.Command{Use: "sample"}
	root.PersistentFlags().StringP("output", "o", "table", "")
	serve := &cobra.Command{Use: "serve", Aliases: []string{"start"}, Hidden: true, Args: cobra.MaximumNArgs(1)}
	serve.Run = func(*cobra.Command, []string) {}
	flags := serve.Flags()
	flags.Int("port", 7000, "")
	flags.Bool("debug", false, "")
	_ = flags.MarkHidden("debug")
	root.AddCommand(serve)
	_ = root.ExecuteContext(context.Background())
}
