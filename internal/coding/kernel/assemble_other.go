//go:build !linux && amd64 && !purego

package kernel

func assembling(*Kernel) []*Kernel { return nil }
