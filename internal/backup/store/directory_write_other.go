//go:build !linux

package store

import "os"

func writeObject(file *os.File, content []byte) error {
	_, err := file.Write(content)
	return err
}
