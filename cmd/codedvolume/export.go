package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/codedvolume/codedvolume/internal/engine/export"
	"github.com/codedvolume/codedvolume/internal/format"
)

func newExportCommand() *cobra.Command {
	var (
		out, snapshot string
		force         bool
	)
	cmd := &cobra.Command{
		Use:   "export --out IMAGE NAME DIR...",
		Short: "Write a volume to a sparse image, from any k agent directories",
		Long: `Write a volume to a sparse image, from any k up-to-date agent directories.

It needs no running agent, and never changes the directories. IMAGE appears only when whole.`,
		Args: arguments("NAME", "DIR..."),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := checkImagePath(out, force); err != nil {
				return err
			}
			var id *format.SnapshotID
			if cmd.Flags().Changed("snapshot") {
				parsed, err := format.ParseSnapshotID(snapshot)
				if err != nil {
					return fmt.Errorf("--snapshot: %w", err)
				}
				id = &parsed
			}
			bar := newProgress(cmd.ErrOrStderr(), "exporting "+args[0])
			err := writeImage(out, func(image *os.File) error {
				return export.Image(cmd.Context(), args[0], id, args[1:], image, bar.update)
			})
			bar.finish()
			if err != nil {
				return err
			}
			printf(cmd, "exported %s to %s\n", args[0], out)
			return nil
		},
	}
	cmd.Flags().StringVar(&out, "out", "", "the image `file` to write")
	cmd.Flags().StringVar(&snapshot, "snapshot", "", "the `ID` of a snapshot to write instead of the volume")
	cmd.Flags().BoolVar(&force, "force", false, "replace the file if it exists")
	return cmd
}

func checkImagePath(path string, force bool) error {
	if path == "" || path == "-" {
		return errors.New("give --out, the image file to write")
	}
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return fmt.Errorf("--out: %w", err)
	case !info.Mode().IsRegular():
		return fmt.Errorf("--out: %s is not a regular file: export to a file, and copy that", path)
	case info.Size() > 0 && !force:
		return fmt.Errorf("--out: %s exists: choose another name, or give --force to replace it", path)
	}
	return nil
}

// writeImage gives path what fill wrote, durably, or leaves it as it was.
func writeImage(path string, fill func(*os.File) error) error {
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return fmt.Errorf("--out: %w", err)
	}
	defer dir.Close()
	image, err := os.CreateTemp(dir.Name(), "codedvolume-export-*.partial")
	if err != nil {
		return fmt.Errorf("--out: %w", err)
	}
	if err = fill(image); err == nil {
		err = image.Sync()
	}
	if err = errors.Join(err, image.Close()); err == nil {
		err = os.Rename(image.Name(), path)
	}
	if err != nil {
		_ = os.Remove(image.Name())
		return err
	}
	return dir.Sync()
}
